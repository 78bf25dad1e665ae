from enkf_tasks.cli import main

main()
