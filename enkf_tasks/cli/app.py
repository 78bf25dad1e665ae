"""The `enkf` command. Each command imports what it needs, so that `--help` is quick."""

import gc
import shlex
import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import enkf_tasks
from enkf_tasks.errors import EnkfError, explain
from enkf_tasks.parallel.threads import available_cores, use_one_blas_thread

if TYPE_CHECKING:
    from enkf_tasks.config.load import ConfigFile

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)

ConfigPath = Annotated[Path, typer.Argument(help="The experiment's YAML file.", show_default=False)]
Cores = Annotated[
    int | None, typer.Option(min=1, help="How many cores to use; by default, all.", show_default=False)
]
Profile = Annotated[
    str | None, typer.Option(help="`slurm`, or a Snakemake profile of your own: its name or folder.")
]
Assignments = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Change a key, as in analysis.inflation=1.02; null removes it."
    ),
]


def _version(wanted: bool) -> None:
    if wanted:
        print(f"enkf-tasks {enkf_tasks.__version__}")
        raise typer.Exit


def _load(config: Path, assignments: list[str] | None) -> "ConfigFile":
    from enkf_tasks.config.load import ConfigError, load_config

    try:
        return load_config(config, assignments or ())
    except ConfigError as error:
        from enkf_tasks.planning.experiment import further_mistakes

        raise further_mistakes(error) from None


@app.callback()
def _enkf(
    version: Annotated[bool, typer.Option("--version", callback=_version, help="Print the version.")] = False,
) -> None:
    """Ensemble data assimilation from one YAML file. Start with: enkf example demo"""


@app.command()
def example(
    name: Annotated[str | None, typer.Argument(help="Leave out to list the examples.")] = None,
    folder: Annotated[Path | None, typer.Argument(help="Where to write it; by default, its name.")] = None,
    data: Annotated[Path | None, typer.Option(help="For sst and river: your own data file.")] = None,
) -> None:
    """List the examples, or write one as a folder that is ready to run and to edit."""
    from enkf_tasks.cli.example import list_examples, write_example

    if name is None:
        if data:
            raise EnkfError("--data needs an example to go with it, as in: enkf example sst --data FILE")
        for each, title in list_examples().items():
            print(f"{each:9} {title}")
        return
    folder = folder or Path(name)
    write_example(name, folder, data)
    print(f"Wrote {folder}. Run it with:\n  enkf run {shlex.quote(str(folder / 'config.yaml'))}")


@app.command()
def check(config: ConfigPath, assignments: Assignments = None) -> None:
    """Read every input, run no model, and print the plan, the observations and the disk needed."""
    from enkf_tasks.cli.check import overview
    from enkf_tasks.planning.experiment import survey

    file = _load(config, assignments)
    print("\n".join(overview(survey(file, cycling=bool(file.config.model or file.config.cycles)))))


@app.command()
def schema() -> None:
    """Print the config's JSON schema, from which an editor can complete and check keys."""
    from enkf_tasks.config.schema import json_schema

    print(json_schema(), end="")


@app.command()
def run(
    config: ConfigPath,
    snakemake: Annotated[
        list[str] | None, typer.Argument(help="What follows -- goes to Snakemake.", show_default=False)
    ] = None,
    cores: Cores = None,
    profile: Profile = None,
    assignments: Assignments = None,
    redo_from: Annotated[
        str | None,
        typer.Option(
            metavar="TIME",
            help="Delete and compute again the cycles that end at TIME or later, or from `start`.",
        ),
    ] = None,
    accept_changes: Annotated[
        bool, typer.Option("--accept-changes", help="Keep the finished cycles although inputs have changed.")
    ] = False,
) -> None:
    """Run or resume an experiment, through to the report."""
    from enkf_tasks.cli.terminal import console, print_summary, progress
    from enkf_tasks.driver.prepare import lock_and_prepare
    from enkf_tasks.driver.runner import run_segments, snakemake_arguments
    from enkf_tasks.store.atomic import read_json
    from enkf_tasks.store.folder import RunFolder

    began = time.monotonic()
    file = _load(config, assignments)
    folder, arguments = RunFolder(file.output), snakemake_arguments(file, profile, snakemake or [])
    plan, lock = lock_and_prepare(file, redo_from, accept_changes)
    try:
        done = max(folder.finished(), 0)
        console.print(
            f"{plan.members} member{'s' * (plan.members > 1)}, {plan.clock.cycles}"
            f" cycle{'s' * (plan.clock.cycles > 1)}" + (f", {done} already finished" if done else "")
        )
        for note in folder.read_record()["notes"]:
            console.print(f"Note: {note}")
        with progress(folder, plan) as tick:
            finished = run_segments(folder, plan, cores or available_cores(), arguments, tick)
    except KeyboardInterrupt:
        console.print("Interrupted. The same command goes on from here.")
        raise typer.Exit(130) from None
    finally:
        lock.release()
    if not finished:
        console.print((folder.logs / "snakemake.log").read_text(errors="replace"))
        console.print("With these arguments Snakemake did not finish the experiment.")
        return
    print_summary(read_json(folder.summary))
    console.print(f"Finished in {time.monotonic() - began:.0f} s. The report is {folder.report}")


@app.command()
def status(config: ConfigPath, assignments: Assignments = None) -> None:
    """Show how far a run has come, the time left, its failures and its latest scores. Changes nothing."""
    from enkf_tasks.cli.status import print_status
    from enkf_tasks.config.load import load_config

    print_status(load_config(config, assignments or ()))


@app.command()
def report(
    config: ConfigPath,
    figures: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Also write every figure to this folder, with its numbers as CSV."),
    ] = None,
    file_format: Annotated[
        str | None,
        typer.Option("--format", metavar="pdf|png", help="The format of the figures; by default, pdf."),
    ] = None,
    assignments: Assignments = None,
) -> None:
    """Write the report's page for the cycles that are finished, also while the run goes on."""
    from enkf_tasks.cli.report import write_report
    from enkf_tasks.cli.terminal import console, print_summary
    from enkf_tasks.config.load import load_config
    from enkf_tasks.store.folder import RunFolder

    folder = RunFolder(load_config(config, assignments or ()).output)
    summary, count = write_report(folder, figures, file_format)
    print_summary(summary)
    cycles = f"{summary['cycles']} of {folder.read_plan().clock.cycles} cycles"
    console.print(f"The report on {cycles} is {folder.report}")
    if figures:
        console.print(f"Its {count} figures, and their numbers, are in {figures}")


@app.command()
def compare(
    runs: Annotated[
        list[Path], typer.Argument(help="Configs, or their results folders.", show_default=False)
    ],
    page: Annotated[Path, typer.Option(metavar="FILE", help="Where to write the page.")] = Path(
        "compare.html"
    ),
    assignments: Assignments = None,
) -> None:
    """Put runs side by side, finished or not: the keys in which they differ, their scores and findings."""
    from enkf_tasks.cli.compare import compare as compare_runs

    compare_runs(runs, assignments or (), page)


@app.command()
def analyse(config: ConfigPath, cores: Cores = None, assignments: Assignments = None) -> None:
    """One analysis of the files in ensemble.members with all observations: no model, no cycles."""
    # Importing makes a million objects that are never freed, and collections would go through them all.
    gc.disable()
    from enkf_tasks.cli.analyse import analyse as analyse_files
    from enkf_tasks.cli.terminal import console, print_summary
    from enkf_tasks.store.atomic import read_json
    from enkf_tasks.store.folder import RunFolder

    gc.freeze()
    gc.enable()
    file = _load(config, assignments)
    analyse_files(file, cores or available_cores())
    folder = RunFolder(file.output)
    summary = read_json(folder.summary)
    print_summary(summary)
    for note in summary["notes"]:
        console.print(f"Note: {note}")
    console.print(f"The analysis of {summary['members']} members is in {folder.single_analysis}")
    gc.freeze()


@app.command()
def fit(
    config: ConfigPath,
    ranges: Annotated[
        list[str],
        typer.Argument(
            metavar="KEY=LOW:HIGH...", help="Where to search, as in noise.x.std=0.1:2.", show_default=False
        ),
    ],
    burn_in: Annotated[
        int, typer.Option(min=0, metavar="CYCLES", help="Leave out the first cycles' likelihood.")
    ] = 0,
    cores: Cores = None,
    profile: Profile = None,
    assignments: Assignments = None,
) -> None:
    """Find the values of config keys that make the observations most likely, by repeated runs."""
    from enkf_tasks.cli.fit import fit as fit_keys
    from enkf_tasks.cli.terminal import console

    try:
        fit_keys(
            _load(config, assignments),
            ranges,
            assignments or (),
            burn_in,
            cores or available_cores(),
            profile,
        )
    except KeyboardInterrupt:
        console.print("Interrupted. The same command goes on from here.")
        raise typer.Exit(130) from None


def main() -> None:
    use_one_blas_thread()
    try:
        app()
    except Exception as error:
        message = explain(error, "the folder")
        if message is None:
            raise
        sys.exit(f"Error: {message}")
