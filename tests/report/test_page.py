"""The page: what it shows, how it steps through time, and how large it gets."""

import base64
import io
import json
import re
import shutil

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from support.browser import in_browser
from support.helpers import BATCHED, IDENTITY, run_in_process, small_twin, write_config, write_members

from enkf_tasks.clock import Clock, Duration
from enkf_tasks.grids.grid import VERTICAL, Axis, Grid
from enkf_tasks.report import page, rasters, scales
from enkf_tasks.report.timeline import Timeline
from enkf_tasks.stages.report import make_report
from enkf_tasks.store.atomic import read_arrays, write_arrays
from enkf_tasks.store.folder import RunFolder

STEP = """
  const shown = () => [...document.querySelectorAll(".stepper figure")].map((figure) =>
    [...figure.querySelectorAll(".frame")].flatMap((g, i) => getComputedStyle(g).display == "none" ? [] : i));
  const seen = [], look = () => seen.push([document.querySelector("output").textContent, shown().flat()]);
  const slider = document.querySelector("input");
  look();
  document.querySelector("[data-step='-1']").click(), look();
  slider.value = 0, slider.dispatchEvent(new Event("input")), look();
  document.querySelector("[data-play]").click(), await new Promise((done) => setTimeout(done, 600)), look();
  return { seen, text: document.body.innerText };
"""


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    sources = {
        "a": {"variable": "u", "error": 0.3, "synthetic": {"count": 12}},
        "b": {"variable": "u", "error": 0.1, "synthetic": {"count": 5}, "use": "verify"},
    }
    config = small_twin(
        tmp_path_factory.mktemp("run"),
        observations=sources,
        parameters={"k": {"mean": 1, "std": 0.1}},
        jobs=BATCHED,
    )
    return run_in_process(config, report=True)


def pictures(text, title):
    """Each frame of a map, as the numbers of its colours, with the first row at the bottom."""
    figure = re.search(rf"(?s)<figcaption>{title}.*?</figure>", text)[0]
    found = re.findall(r'base64,([^"]*)', figure)
    return np.array([np.array(Image.open(io.BytesIO(base64.b64decode(each))))[::-1] for each in found])


@pytest.mark.slow
def test_in_a_browser_the_evidence_is_there_and_the_maps_step_through_time(run, tmp_path):
    found = in_browser(run.path / "report.html", tmp_path, STEP)
    assert found["seen"] == [[f"cycle {k}, time {k}", [k - 1] * 6] for k in (3, 2, 1, 2)]
    for words in (
        *("error against the truth", "Spread of the ensemble", "Innovation ratio", "Rank histogram", "CRPS"),
        *("residuals imply", "Inflation factor", "Degrees of freedom for signal", "Log-likelihood"),
        *(
            "Singular values",
            "Row sums",
            f"{(run.observations.status == 'assimilated').sum()} assimilated",
            "15 verified",
            "Parameters",
            "a cycle",
        ),
    ):
        assert words in found["text"]


def test_the_maps_show_each_cell_where_and_when_it_is(run):
    text = (run.path / "report.html").read_text()
    increment = (run.analysis - run.forecast)["u"].mean("member")
    for title, field in {"Analysis spread": run.analysis["u"].std("member"), "Increment": increment}.items():
        shown = pictures(text, title)
        assert shown.shape == field.shape and np.corrcoef(shown.ravel(), field.values.ravel())[0, 1] > 0.995


def test_uneven_depths_are_drawn_to_scale_and_downwards():
    depth = Axis("depth", 3, VERTICAL, np.array([5.0, 15, 105]), attributes={"positive": "down"})
    raster = rasters.of_axes(Grid((Axis("x", 2, "x", np.array([1.0, 0])), depth)), 150 * 100)
    assert (raster.scales[0].low, raster.scales[0].high) == (150, 0) and list(raster.key) == ["depth", "x"]
    pixels = raster.pixels(np.array([[[10, 11], [20, 21], [30, 31]]]))[0]
    assert pixels[::-1, 0].tolist() == [11] * 10 + [21] * 50 + [31] * 90


@settings(max_examples=100, derandomize=True, deadline=None)
@given(st.floats(-1e12, 1e12), st.floats(0, 1e12))
def test_ticks_lie_on_their_axis_and_say_their_value(low, span):
    scale = scales.linear(low, low + span)
    assert 2 <= len(scale.ticks) <= 6
    for value, text in scale.ticks:
        said = float(text.replace(scales.MINUS, "-").replace(",", ""))
        assert -1e-6 <= scale.position(value) <= 1 + 1e-6
        assert abs(scale.position(said) - scale.position(value)) < 1e-2


@pytest.mark.parametrize(
    ("calendar", "days", "expected"),
    [
        ("360_day", 90, {10: "Feb 2001", 40: "Mar 2001", 70: "Apr 2001"}),
        ("proleptic_gregorian", 1000, {345: "2002", 710: "2003"}),
        ("noleap", 1, {0: "21 Jan", 0.25: "06:00", 0.5: "12:00", 0.75: "18:00", 1: "22 Jan"}),
    ],
)
def test_dates_are_marked_on_the_runs_own_calendar(calendar, days, expected):
    scale = scales.dates(Clock("2001-01-21", Duration(86400), days, calendar), 0, days * 86400, 4)
    assert {time / 86400: text for time, text in scale.ticks} == expected


def test_pooled_points_weigh_each_cycle_by_its_count():
    timeline = Timeline(Clock(0, Duration(1), 5), np.arange(6.0), 2)
    means = timeline.means(np.array([3, 4, np.nan, 1, 7]), np.array([16, 9, 5, 1, 1.0]), 2)
    np.testing.assert_allclose(means, [(288 / 25) ** 0.5, 5])


@pytest.mark.slow
def test_ten_thousand_cycles_make_a_small_page(run, tmp_path):
    folder, cycles = RunFolder(shutil.copytree(run.path, tmp_path / "long")), 10_000
    for cycle in range(4, cycles + 1):
        folder.cycle(cycle).path.symlink_to(folder.cycle(cycle % 3 + 1).path)
        folder.cycle(cycle).window.symlink_to(folder.cycle(cycle % 3 + 1).window)
    record = folder.read_record()
    record["plan"]["clock"]["cycles"] = cycles
    record["plan"] |= {"free_run": False, "smoother": None}
    folder.record.write_text(json.dumps(record))
    make_report(folder)
    assert folder.report.stat().st_size < 1e6
    script = "return [document.querySelectorAll('*').length, document.querySelector('output').textContent]"
    elements, label = in_browser(folder.report, tmp_path, script)
    assert elements < 5000 and label == "cycle 10,000, time 10000"


@pytest.mark.slow
def test_maps_that_do_not_compress_stay_within_their_bytes(tmp_path, monkeypatch):
    monkeypatch.setattr(page, "_MAP_BYTES", 300_000)
    noise = np.random.default_rng(0).uniform(size=(3, 150, 200))
    config = write_config(
        tmp_path,
        IDENTITY,
        cycles={"start": 0, "end": 20, "every": 1},
        state=["u", "v"],
        ensemble=write_members(tmp_path, dict.fromkeys("uv", (("y", "x"), noise))),
        jobs=BATCHED,
    )
    text = (run_in_process(config, report=True).path / "report.html").read_text()
    assert 100_000 < sum(map(len, re.findall("<image[^>]*>", text))) < 300_000
    assert "No observation was assimilated" in text


def test_cycles_that_lack_the_newer_statistics_are_reported_without_them(run, tmp_path):
    folder = RunFolder(shutil.copytree(run.path, tmp_path / "old"))
    newer = re.compile("crps|freedom|prior_|posterior_|rank|row_sum|singular|at_limit|likelihood")
    for marker in folder.path.glob("cycles/**/diagnostics.npz"):
        write_arrays(
            marker, {name: each for name, each in read_arrays(marker).items() if not newer.search(name)}
        )
    shutil.rmtree(folder.logs)
    make_report(folder)
    text, (old, new) = (
        folder.report.read_text(),
        (json.loads(f.read_text()) for f in (folder.summary, run.path / "summary.json")),
    )
    assert "Innovation ratio" in text and not re.search(
        r"CRPS|Rank histogram|id=.time|\bnan\b", re.sub('base64,[^"]*', "", text)
    )
    assert old["sources"]["a"]["rmse"] == new["sources"]["a"]["rmse"] and old["sources"]["a"]["crps"] == {}
    xr.testing.assert_identical(*(xr.load_dataset(each / "estimates.nc") for each in (folder.path, run.path)))
