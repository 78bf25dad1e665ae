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

# Names and paths are the user's text, never markup.
console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)

# Rough shares of a cycle's time, for the bar alone.
_FORECAST_SHARE, _REANALYSIS_SHARE = 0.7, 0.2
_SECONDS_BETWEEN_LINES = 10


class _Watcher:
    """Reads progress off the results folder, so that it does not matter where the jobs run."""

    def __init__(self, folder: RunFolder, plan: Plan) -> None:
        self._folder, self._plan = folder, plan
        self._finished = folder.finished()
        self._pending = pending_reanalyses(folder, plan)
        self.total = (plan.clock.cycles + 1) * (1 + _REANALYSIS_SHARE * bool(plan.smoother))

    def look(self) -> tuple[float, str]:
        folder, plan = self._folder, self._plan
        finished = self._finished = folder.finished(self._finished)
        self._pending = [
            k
            for k in self._pending
            if plan.last_used(k) > finished or not folder.cycle(k).reanalysed.exists()
        ]
        if finished >= plan.clock.cycles:
            return self.total - _REANALYSIS_SHARE * len(self._pending), (
                "reanalysis" if self._pending else "report"
            )
        cycle = folder.cycle(finished + 1)
        written = len(list((cycle.forecast if finished >= 0 else cycle.analysis).path.glob("member_*.nc")))
        done = finished + 1 + _FORECAST_SHARE * written / len(plan.member_batches())
        done += _REANALYSIS_SHARE * (plan.clock.cycles + 1 - len(self._pending)) * bool(plan.smoother)
        return done, f"cycle {finished + 1} of {plan.clock.cycles}" if finished >= 0 else "initial ensemble"


@contextmanager
def progress(folder: RunFolder, plan: Plan) -> Iterator[Callable[[], None]]:
    """Yields a function to call often. Shows a bar in a terminal, and a line now and then in a log."""
    watcher, began = _Watcher(folder, plan), time.monotonic()
    at_first, doing = watcher.look()
    printed = began
    columns = (
        TextColumn("{task.description}"),
        BarColumn(),
        TaskProgressColumn(),
        TextColumn("{task.fields[times]}"),
    )
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task(doing, total=watcher.total, times="")

        def tick() -> None:
            nonlocal printed
            now, (done, doing) = time.monotonic(), watcher.look()
            times = f"{timedelta(seconds=round(now - began))} elapsed"
            if at_first < done < watcher.total:
                times += (
                    ", about"
                    f" {timedelta(seconds=round((now - began) * (watcher.total - done) / (done - at_first)))}"
                    " left"
                )
            bar.update(task, completed=done, description=doing, times=times)
            if not console.is_terminal and now - printed > max(_SECONDS_BETWEEN_LINES, (now - began) / 20):
                console.print(f"{done / watcher.total:4.0%}  {doing}, {times}")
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
