"""What becomes of the extended forecasts when a run is prepared anew, and when one of them has failed."""

from collections.abc import Mapping
from typing import Any

from enkf_tasks.errors import EnkfError
from enkf_tasks.plan import Plan
from enkf_tasks.store.folder import RunFolder
from enkf_tasks.store.forecasts import (
    ForecastFolder,
    failed_forecasts,
    issued_forecasts,
    pending_forecasts,
    set_aside,
    started_forecasts,
)
from enkf_tasks.store.progress import cycle_time


def carry_over(
    folder: RunFolder, old: Mapping[str, Any] | None, new: Mapping[str, Any], kept: int
) -> list[str]:
    """Keep the issued forecasts through a change of inputs, and return warnings for the user.

    `old` and `new` are what the forecasts' files depend on, and the cycles after `kept` will be made again.
    """
    issued = issued_forecasts(folder)
    # An unfinished forecast may have begun with other inputs.
    for cycle in set(started_forecasts(folder)) - set(issued):
        folder.discard(ForecastFolder.of(folder, cycle).path)
    if issued and old != new:
        folder.forecast_product.unlink(missing_ok=True)
        return [
            f"The {len(issued):,} forecasts that were issued have other members, variables, grids or cycles"
            f" than the run has now. They are kept in {set_aside(folder, issued)}, and no longer scored."
        ]
    for forecast in (ForecastFolder.of(folder, cycle) for cycle in issued):
        if forecast.verified.exists() and forecast.cycle + forecast.read_issue().leads > kept:
            forecast.verified.unlink()
    return []


def discard_forecasts(folder: RunFolder, first: int) -> None:
    """Delete the forecasts from the cycle `first` on, which the user wants to have issued again."""
    if going := [cycle for cycle in started_forecasts(folder) if cycle >= first]:
        folder.discard_report()
        folder.forecast_product.unlink(missing_ok=True)
    for cycle in reversed(going):
        folder.discard(ForecastFolder.of(folder, cycle).path)


def reopen_for_forecasts(folder: RunFolder, plan: Plan) -> None:
    """Have the forecasts that failed tried again, and the report made anew if any is due or is missing."""
    for cycle in failed_forecasts(folder):
        folder.discard_report()
        folder.discard(ForecastFolder.of(folder, cycle).path)
    if pending_forecasts(folder, plan) or (not folder.forecast_product.exists() and issued_forecasts(folder)):
        folder.discard_report()


def forecast_failure(folder: RunFolder) -> EnkfError | None:
    """Return the error for the forecasts that were given up, if there are any."""
    if not (failed := failed_forecasts(folder)):
        return None
    more = f", nor could {len(failed) - 1:,} later ones" if failed[1:] else ""
    return EnkfError(
        f"The extended forecast from {cycle_time(folder.read_plan(), failed[0])} could not be issued{more}."
        " The cycles have gone on"
        f" regardless.\n{ForecastFolder.of(folder, failed[0]).given_up.read_text('utf-8')}"
    )
