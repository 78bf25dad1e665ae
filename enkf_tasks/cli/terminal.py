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
from enkf_tasks.report.wording import accepted_line, parameter_lines, score_table, status_line
from enkf_tasks.store.folder import RunFolder

# Names and paths come from the user, and must never be read as markup.
console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)

# For the progress bar, the forecast and the reanalysis count as these shares of a cycle's time.
_FORECAST_SHARE, _REANALYSIS_SHARE = 0.7, 0.2
_SECONDS_BETWEEN_LINES = 10


class _ProgressReader:
    """A measure of progress, in cycles. It comes from the results folder, so jobs may run anywhere."""

    def __init__(self, folder: RunFolder, plan: Plan) -> None:
        self._folder, self._plan = folder, plan
        self._finished = folder.finished()
        self._pending = pending_reanalyses(folder, plan)
        self._per_reanalysis = _REANALYSIS_SHARE if plan.smoother else 0
        self.total = (plan.clock.cycles + 1) * (1 + self._per_reanalysis)

    def read(self) -> tuple[float, str]:
        """Return how much of `total` is done, and a few words on what is being done."""
        folder, plan = self._folder, self._plan
        finished = self._finished = folder.finished(self._finished)
        self._pending = [
            k
            for k in self._pending
            if plan.smoothed_until(k) > finished or not folder.cycle(k).reanalysed.exists()
        ]
        if finished >= plan.clock.cycles:
            done = self.total - self._per_reanalysis * len(self._pending)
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


def print_scores(summary: dict[str, Any]) -> None:
    header, rows = score_table(summary)
    if rows:
        table = Table(box=None, pad_edge=False)
        for number, title in enumerate(header):
            table.add_column(title, justify="right" if number else "left", overflow="fold")
        for row in rows:
            table.add_row(*row)
        console.print()
        console.print(table, soft_wrap=False)
        console.print()


def print_summary(summary: dict[str, Any]) -> None:
    print_scores(summary)
    for name, source in summary["sources"].items():
        console.print(f"{name}: {status_line(source['status'])}")
    for line in parameter_lines(summary):
        console.print(line)
    for name, variable in summary["variables"].items():
        if variable["clipped"]:
            console.print(
                f"{name}: {variable['clipped']:,} analysed values were brought inside its bounds or its"
                " packed range"
            )
    for each in summary.get("accepted_changes", ()):
        console.print(accepted_line(each))
    if "verdict" in summary:
        console.print(f"{summary['verdict']['headline']}.", style="bold")
    for finding in summary["findings"]:
        console.print(f"Warning: {finding['message']}", style="yellow")
