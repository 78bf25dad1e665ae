"""The model's own outputs in a report: predictions.csv, and a chart of each station, observed or not."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from enkf_tasks.observations.outputs import find_station
from enkf_tasks.observations.window import Status
from enkf_tasks.plan import FORECAST
from enkf_tasks.report.charts import Curve, CurveChart, Scale
from enkf_tasks.report.evidence import Evidence
from enkf_tasks.report.pooling import evenly_spaced
from enkf_tasks.report.wording import BLACK, GREEN, PURPLE, RED, Stage, with_units
from enkf_tasks.store.atomic import write_csv

_MOST_POINTS = 400


def write_predictions(evidence: Evidence) -> None:
    """Write predictions.csv, if the model has outputs."""
    if (table := evidence.predictions) is None or table.empty:
        return
    columns = {name: table[name].to_numpy(float if table[name].dtype.kind == "f" else str) for name in table}
    times, at = np.unique(columns["time"], return_inverse=True)
    columns["time"] = np.asarray(Scale(0, 1, clock=evidence.plan.clock).for_table(times))[at]
    write_csv(evidence.folder.prediction_table, columns)


def _observed(evidence: Evidence, output: str, station: str, units: str) -> Iterator[Curve]:
    """Yield the dots of a station's observations, in the units of the output."""
    records = evidence.stations
    for source in (each for each in evidence.plan.sources if each.output == output):
        own = records[records["source"] == source.name]
        if own.empty:
            # A source that names no station belongs to an output that has only one.
            samples = [evidence.sample(cycle) for cycle in evidence.statistics.cycles[-_MOST_POINTS:]]
            columns = ("time", "value", "status")
            own = pd.DataFrame(
                {c: np.concatenate([s[c][s["source"] == source.name] for s in samples]) for c in columns}
            )
        elif station:
            own = own[own["station"] == find_station(station, list(own["station"].unique()))]
        own = own.iloc[evenly_spaced(len(own), _MOST_POINTS)]
        time, value = own["time"].to_numpy(float), own["value"].to_numpy(float)
        if units and source.units and units != source.units:
            from enkf_tasks.units import convert

            value = convert(value, source.units, units)
        rejected = own["status"].to_numpy() == int(Status.OUTLIER)
        label = source.name if source.use == "assimilate" else f"{source.name}, withheld"
        yield Curve(
            label, time[~rejected], value[~rejected], BLACK if label == source.name else PURPLE, "dots"
        )
        yield Curve(f"{source.name}, rejected", time[rejected], value[rejected], RED, "dots")


def _curves(evidence: Evidence, rows: pd.DataFrame) -> Iterator[Curve]:
    """Yield each stage's band, the median of all but a calibration's prior, and any truth."""
    for key, stage in (evidence.stages | {"extended_forecast": Stage("latest forecast", GREEN)}).items():
        own = rows[rows["stage"] == key]
        own = own.iloc[evenly_spaced(len(own), _MOST_POINTS)]
        time, low, median, high = (own[name].to_numpy(float) for name in ("time", "q05", "q50", "q95"))
        is_prior = key == FORECAST.name and evidence.estimate == "reanalysis"
        yield Curve(stage.label, time, low, stage.colour, "band", high, backdrop=is_prior)
        if key == FORECAST.name and "truth" in own:
            yield Curve("truth", time, own["truth"].to_numpy(float), BLACK, "dashed")
        if not is_prior:
            yield Curve(f"{stage.label} median", time, median, stage.colour, "plain")


def predicted_stations(evidence: Evidence) -> list[tuple[str, str]]:
    """Return each output and station that has predictions, with those that are not observed first."""
    if (table := evidence.predictions) is None:
        return []
    known = table.loc[table["mean"].notna(), ["output", "station"]].drop_duplicates()
    observed = {name.casefold() for name in evidence.stations["station"].unique()}
    return sorted(map(tuple, known.to_numpy()), key=lambda pair: pair[1].casefold() in observed)


def prediction(evidence: Evidence, output: str, station: str) -> CurveChart:
    table = evidence.predictions
    assert table is not None
    rows = table[(table["output"] == output) & (table["station"] == station)]
    units, start, end = rows["units"].iloc[0], float(rows["time"].min()), float(rows["time"].max())
    return CurveChart(
        name="prediction",
        title=with_units(f"{output} at {station}" if station else output, units),
        subject=f"{output} {station}".rstrip(),
        extent="A band holds 90% of the members, and a line is their median.",
        x=Scale(start, end + 0.015 * (end - start), "time", clock=evidence.plan.clock),
        curves=[*_curves(evidence, rows), *_observed(evidence, output, station, units)],
    )
