"""What the commands print: progress while a run goes, and the summary when it ends."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn
from rich.table import Table

from enkf_tasks.driver.segments import pending_reanalyses
from enkf_tasks.plan import Plan
from enkf_tasks.report.wording import (
    LINEARISED,
    accepted_line,
    coverage_lines,
    floor_line,
    issued_line,
    misfit_table,
    parameter_lines,
    score_table,
    skill_line,
    skill_table,
    status_line,
)
from enkf_tasks.store.folder import RunFolder
from enkf_tasks.store.forecasts import is_due, pending_forecasts
from enkf_tasks.store.passes import pending_passes

# Names and paths come from the user, and must never be read as markup.
console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)

# For the progress bar, the forecast and the reanalysis count as these shares of a cycle's time.
_FORECAST_SHARE, _REANALYSIS_SHARE = 0.7, 0.2
# The same for each lead of an extended forecast.
_LEAD_SHARE, _FORECASTS_LOOKED_AT = 0.3, 250
_SECONDS_BETWEEN_LINES = 10
_MOST_LEADS = 8


class _ProgressReader:
    """A measure of progress, in cycles. It comes from the results folder, so jobs may run anywhere."""

    def __init__(self, folder: RunFolder, plan: Plan) -> None:
        self._folder, self._plan = folder, plan
        self._finished = folder.finished()
        self._pending = pending_reanalyses(folder, plan)
        self._per_reanalysis = plan.passes or (_REANALYSIS_SHARE if plan.smoother else 0)
        self._forecasts = pending_forecasts(folder, plan)
        self._per_forecast = _LEAD_SHARE * plan.extended_forecast.leads if plan.extended_forecast else 0
        self._cycles = (plan.clock.cycles + 1) * (1 + self._per_reanalysis)
        self._forecasts_at_first = len(self._forecasts)
        self.total = self._cycles + self._per_forecast * len(self._forecasts)

    def read(self) -> tuple[float, str]:
        """Return how much of `total` is done, and a few words on what is being done."""
        done, doing = self._read_cycles()
        # Forecasts are made in about their order, so only the first few of those that were due are looked at.
        first, later = self._forecasts[:_FORECASTS_LOOKED_AT], self._forecasts[_FORECASTS_LOOKED_AT:]
        self._forecasts = [
            k for k in first if k > self._finished or is_due(self._folder, self._plan, k)
        ] + later
        if self._forecasts and doing == "report":
            doing = f"extended forecasts, {len(self._forecasts):,} left"
        return done + self._per_forecast * (self._forecasts_at_first - len(self._forecasts)), doing

    def _read_cycles(self) -> tuple[float, str]:
        folder, plan = self._folder, self._plan
        finished = self._finished = folder.finished(self._finished)
        self._pending = [
            k
            for k in self._pending
            if plan.smoothed_until(k) > finished or not folder.cycle(k).reanalysed.exists()
        ]
        if finished >= plan.clock.cycles:
            done = self._cycles - self._per_reanalysis * len(self._pending)
            if passes := pending_passes(folder, plan):
                done += (plan.clock.cycles + 1) * (passes[0] - 1)
                return done, f"pass {passes[0]} of {plan.passes}"
            return done, "reanalysis" if self._pending else "report"
        cycle = folder.cycle(finished + 1)
        written = len(list((cycle.forecast if finished >= 0 else cycle.analysis).path.glob("member_*.nc")))
        done = finished + 1 + _FORECAST_SHARE * written / len(plan.member_batches())
        done += self._per_reanalysis * (plan.clock.cycles + 1 - len(self._pending))
        return done, f"cycle {finished + 1} of {plan.clock.cycles}" if finished >= 0 else "initial ensemble"


@contextmanager
def progress(folder: RunFolder, plan: Plan) -> Iterator[Callable[[], None]]:
    """Yield a function that updates the display: a bar in a terminal, or an occasional line in a log."""
    reader, began = _ProgressReader(folder, plan), time.monotonic()
    at_first, doing = reader.read()
    printed = began
    columns = (
        TextColumn("{task.description}"),
        BarColumn(),
        TaskProgressColumn(),
        TextColumn("{task.fields[times]}"),
    )
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task(doing, total=reader.total, times="")

        def tick() -> None:
            nonlocal printed
            now, (done, doing) = time.monotonic(), reader.read()
            times = f"{timedelta(seconds=round(now - began))} elapsed"
            if at_first < done < reader.total:
                left = (now - began) * (reader.total - done) / (done - at_first)
                times += f", about {timedelta(seconds=round(left))} left"
            bar.update(task, completed=done, description=doing, times=times)
            if not console.is_terminal and now - printed > max(_SECONDS_BETWEEN_LINES, (now - began) / 20):
                console.print(f"{done / reader.total:4.0%}  {doing}, {times}")
                printed = now

        yield tick


def _print_table(header: list[str], rows: list[list[str]]) -> None:
    if rows:
        table = Table(box=None, pad_edge=False)
        for number, title in enumerate(header):
            table.add_column(title, justify="right" if number else "left", overflow="fold")
        for row in rows:
            table.add_row(*row)
        console.print()
        console.print(table, soft_wrap=False)
        console.print()


def print_scores(summary: dict[str, Any]) -> None:
    _print_table(*score_table(summary))
    if summary.get("calibration", {}).get("linearised"):
        console.print(f"Note: {LINEARISED}")
    _print_table(*misfit_table(summary))


def print_forecasts(forecasts: dict[str, Any]) -> None:
    """Print the summary's entry `extended_forecast`."""
    console.print(issued_line(forecasts))
    for source in forecasts["sources"]:
        console.print(f"Forecasts of {source}. {skill_line(forecasts, source)}")
        header, rows = skill_table(forecasts, source, _MOST_LEADS)
        # With the longest title on two lines, the table fits into 80 columns.
        _print_table([title.replace(": ", ":\n") for title in header], rows)
    for note in forecasts["notes"]:
        console.print(f"Note: {note}")


def print_summary(summary: dict[str, Any]) -> None:
    print_scores(summary)
    for name, source in summary["sources"].items():
        console.print(f"{name}: {status_line(source['status'])}")
    for line in parameter_lines(summary):
        console.print(line)
    if line := floor_line(summary):
        console.print(f"Note: {line}")
    for line in coverage_lines(summary):
        console.print(line)
    for name, variable in summary["variables"].items():
        if variable["clipped"]:
            console.print(
                f"{name}: {variable['clipped']:,} analysed values were brought inside its bounds or its"
                " packed range"
            )
    for each in summary.get("accepted_changes", ()):
        console.print(accepted_line(each))
    for line in summary.get("incomplete", ()):
        console.print(f"Warning: {line}", style="yellow")
    if "extended_forecast" in summary:
        print_forecasts(summary["extended_forecast"])
    if "verdict" in summary:
        console.print(f"{summary['verdict']['headline']}.", style="bold")
    for finding in summary["findings"]:
        console.print(f"Warning: {finding['message']}", style="yellow")
