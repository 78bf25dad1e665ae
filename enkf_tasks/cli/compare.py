"""`enkf compare`: several runs side by side, as a table and a page."""

import os
from collections.abc import Sequence
from pathlib import Path

from rich.table import Table

from enkf_tasks.cli.terminal import console
from enkf_tasks.errors import EnkfError
from enkf_tasks.report import comparison
from enkf_tasks.report.evidence import Evidence
from enkf_tasks.report.summary import summary_of
from enkf_tasks.store.atomic import write_text
from enkf_tasks.store.folder import RunFolder


def _folder(given: Path, assignments: Sequence[str]) -> RunFolder:
    if given.is_dir():
        folder = RunFolder(given.absolute())
        folder.read_record()
    elif not given.exists():
        raise EnkfError(f"There is no {given}. Give each run as its config or as its results folder.")
    else:
        from enkf_tasks.config.load import load_config

        folder = RunFolder(load_config(given, assignments).output)
        if not folder.record.exists():
            raise EnkfError(f"Nothing has run in {folder.path} yet. Start it with `enkf run {given}`.")
    if folder.finished(known=0) < 1:
        raise EnkfError(f"No cycle in {folder.path} is finished yet. Wait for one, or leave {given} out.")
    return folder


def _names(runs: Sequence[Path]) -> list[str]:
    """Name each run by its path, without the parts that all the paths begin and end with."""
    parts = [Path(os.path.abspath(run)).parts for run in runs]
    if len(parts) == 1:
        return [str(runs[0])]
    while all(len(each) > 1 and each[-1] == parts[0][-1] for each in parts):
        parts = [each[:-1] for each in parts]
    while all(len(each) > 1 and each[0] == parts[0][0] for each in parts):
        parts = [each[1:] for each in parts]
    return [os.path.join(*each) for each in parts]


def _check_page(page: Path) -> None:
    if page.is_dir():
        raise EnkfError(f"--page: {page} is a folder. Give a file, such as {page / 'compare.html'}.")
    if page.exists():
        with page.open("rb") as file:
            if (
                b'content="enkf-tasks">' not in (start := file.read(1000))
                or b"<title>Comparison" not in start
            ):
                raise EnkfError(
                    f"{page} exists, and is no earlier comparison. Choose another file with --page."
                )


def _print(entries: Sequence[comparison.Entry]) -> None:
    rows = [*comparison.settings(entries), *comparison.scores(entries)]
    table = Table(box=None, pad_edge=False)
    table.add_column("", overflow="fold")
    for entry in entries:
        table.add_column(entry.name, justify="right", overflow="fold")
    for row in rows:
        cells = [cell.replace(" ", "\n") for cell in row.cells] if row is rows[-1] else row.cells
        table.add_row(row.title, *(f"*{cell}" if i in row.best else cell for i, cell in enumerate(cells)))
    if not console.is_terminal:
        # In a file or a pipe, a row stays one line however many runs there are.
        console.width = max(
            console.width, console.measure(table, options=console.options.update(width=10_000))[1]
        )
    console.print(table, soft_wrap=False)
    if any(row.best for row in rows):
        console.print("* is the best.")
    for warning in comparison.warnings(entries):
        console.print(f"Warning: {warning}", style="yellow")


def compare(runs: Sequence[Path], assignments: Sequence[str], page: Path) -> None:
    if assignments and all(run.is_dir() for run in runs):
        raise EnkfError("--set changes configs, and only results folders were given. Leave it out.")
    folders = [_folder(run, assignments) for run in runs]
    first: dict[Path, int] = {}
    for number, folder in enumerate(folders):
        if (earlier := first.setdefault(folder.path.resolve(), number)) != number:
            raise EnkfError(
                f"{runs[earlier]} and {runs[number]} are both the run in {folder.path}. Give each run its own"
                " `output`, as with `enkf run --set output=NAME`, and compare those folders."
            )
    _check_page(page)
    entries = []
    for name, folder in zip(_names(runs), folders, strict=True):
        evidence = Evidence.read(folder)
        entries.append(comparison.Entry(name, evidence, summary_of(evidence), folder.read_record()["config"]))
    _print(entries)
    write_text(page.absolute(), comparison.render_comparison(entries))
    console.print(f"The page is {page}")
