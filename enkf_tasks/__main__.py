from enkf_tasks.cli.app import main

main()
