"""The declarations of the `enkf` commands: their arguments, their flags and their help.

The work of each is in the module of its name, which is imported only when it is called, so that `--help` is
quick.
"""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import enkf_tasks
from enkf_tasks.errors import explain
from enkf_tasks.parallel.threads import available_cores, use_one_blas_thread
from enkf_tasks.store.lock import adapt_hdf5_locking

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


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"enkf-tasks {enkf_tasks.__version__}")
        raise typer.Exit


def _load(config: Path, assignments: list[str] | None) -> "ConfigFile":
    """Load the config. If it has mistakes, add those in the files that it names, so that all show at once."""
    from enkf_tasks.config.load import ConfigError, load_config

    if config.is_file():
        adapt_hdf5_locking(config)
    try:
        return load_config(config, assignments or ())
    except ConfigError as error:
        from enkf_tasks.planning.experiment import further_mistakes

        raise further_mistakes(error) from None


def _load_to_write(config: Path, assignments: list[str] | None) -> "ConfigFile":
    """Load the config of a command that writes results. Call this before anything imports netCDF4."""
    file = _load(config, assignments)
    adapt_hdf5_locking(file.output)
    return file


@contextmanager
def _importing() -> Iterator[None]:
    """Spare garbage collection the million objects that the block's imports make, which are never freed."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


@contextmanager
def _resumable() -> Iterator[None]:
    """On Ctrl-C, SIGTERM or SIGHUP, clear up, say how to go on, and exit with the status that shells use."""
    from enkf_tasks.parallel.descendants import STOP_SIGNALS, Interrupted, interrupted_by

    with interrupted_by(STOP_SIGNALS):
        try:
            yield
        except KeyboardInterrupt as stop:
            # After SIGHUP there may be no terminal to print to.
            with suppress(OSError):
                print("Interrupted. The same command goes on from here.", flush=True)
            raise typer.Exit(128 + stop.number if isinstance(stop, Interrupted) else 130) from None


@app.callback()
def _enkf(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Ensemble data assimilation from one YAML file. Start with: enkf example demo"""


@app.command()
def example(
    name: Annotated[str | None, typer.Argument(help="Leave out to list the examples.")] = None,
    folder: Annotated[
        Path | None, typer.Argument(help="Where to write it; by default, a folder of its name.")
    ] = None,
    data: Annotated[Path | None, typer.Option(help="For sst and river: your own data file.")] = None,
) -> None:
    """List the examples, or write one as a folder that is ready to run and to edit."""
    from enkf_tasks.cli.example import example

    example(name, folder, data)


@app.command()
def check(config: ConfigPath, assignments: Assignments = None) -> None:
    """Read every input, run no model, and print the plan, the observations and the disk needed."""
    file = _load(config, assignments)
    from enkf_tasks.cli.check import check

    check(file)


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
    reissue_from: Annotated[
        str | None,
        typer.Option(
            metavar="TIME",
            help="Delete and issue again the extended forecasts from TIME or later, or from `start`.",
        ),
    ] = None,
) -> None:
    """Run or resume an experiment, through to the report."""
    from enkf_tasks.driver.start_snakemake import SnakemakeProcess

    with _resumable(), SnakemakeProcess() if available_cores() > 1 else nullcontext() as ready:
        with _importing():
            file = _load_to_write(config, assignments)
            from enkf_tasks.cli.run import run

        run(
            file,
            cores or available_cores(),
            profile,
            snakemake or [],
            redo_from,
            accept_changes,
            reissue_from,
            ready,
        )


@app.command()
def forecast(
    config: ConfigPath,
    length: Annotated[
        str | None,
        typer.Option(help="How far to forecast, as in '7 days'; by default, extended_forecast.length."),
    ] = None,
    reissue: Annotated[
        bool, typer.Option("--reissue", help="Replace a forecast from the same analysis, and set that aside.")
    ] = False,
    cores: Cores = None,
    profile: Profile = None,
    assignments: Assignments = None,
) -> None:
    """Issue a forecast from the latest analysis. A later `enkf run` scores it when observations arrive."""
    with _resumable():
        with _importing():
            file = _load_to_write(config, assignments)
            from enkf_tasks.cli.forecast import forecast

        forecast(file, assignments or (), length, reissue, cores or available_cores(), profile)


@app.command()
def status(config: ConfigPath, assignments: Assignments = None) -> None:
    """Show how far a run has come, the time left, its failures and its latest scores. Nothing is changed."""
    from enkf_tasks.cli.status import status
    from enkf_tasks.config.load import load_config

    status(load_config(config, assignments or ()))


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
    from enkf_tasks.config.load import load_config

    adapt_hdf5_locking(output := load_config(config, assignments or ()).output)
    from enkf_tasks.cli.report import write_report
    from enkf_tasks.cli.terminal import console, print_summary
    from enkf_tasks.store.folder import RunFolder

    folder = RunFolder(output)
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
    """Make one analysis of the files in ensemble.members, with all observations, no model and no cycles."""
    with _importing():
        file = _load_to_write(config, assignments)
        from enkf_tasks.cli.analyse import analyse

    analyse(file, cores or available_cores())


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
        int,
        typer.Option(
            min=0, metavar="CYCLES", help="Leave so many of the first cycles out of the likelihood."
        ),
    ] = 0,
    cores: Cores = None,
    profile: Profile = None,
    assignments: Assignments = None,
) -> None:
    """Find the values of config keys that make the observations most likely, by repeated runs."""
    with _resumable():
        file = _load_to_write(config, assignments)
        from enkf_tasks.cli.fit import fit

        fit(file, ranges, assignments or (), burn_in, cores or available_cores(), profile)


def main() -> None:
    """Run the command line. A mistake of the user's ends in a message, and only a bug in a traceback."""
    use_one_blas_thread()
    try:
        app()
    except Exception as error:
        message = explain(error, "the folder")
        if message is None:
            raise
        sys.exit(f"Error: {message}")
    finally:
        # Python would else search all that is left for garbage as it ends.
        gc.freeze()
