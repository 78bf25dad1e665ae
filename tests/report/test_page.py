"""The page: what it shows, how it steps through time, and how large it gets."""

import base64
import io
import json
import os
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from PIL import Image
from support.browser import in_browser
from support.helpers import (
    BATCHED,
    CHECKOUT,
    ENKF,
    IDENTITY,
    run_in_process,
    small_twin,
    write_config,
    write_members,
)

from enkf_tasks.clock import Clock, Duration
from enkf_tasks.report import page
from enkf_tasks.report.charts import ColourScale, Curve, CurveChart, FieldMap, Scale
from enkf_tasks.report.drawing import page_artist
from enkf_tasks.stages.report import make_report
from enkf_tasks.store.atomic import write_arrays
from enkf_tasks.store.folder import RunFolder
from enkf_tasks.store.reading import read_arrays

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


def images(text, title):
    """Return the images of the figure whose caption begins with the title."""
    figure = re.search(rf"(?s)<figcaption>{title}.*?<svg", text)[0]
    return [Image.open(io.BytesIO(base64.b64decode(each))) for each in re.findall(r'base64,([^"]*)', figure)]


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
            "Local ensemble Kalman filter with perturbed observations (EnKF)",
        ),
    ):
        assert words in found["text"]


def test_the_maps_show_each_cell_where_and_when_it_is(run):
    text = (run.path / "report.html").read_text()
    increment = (run.analysis - run.forecast)["u"].mean("member")
    for title, field in {"Analysis spread": run.analysis["u"].std("member"), "Increment": increment}.items():
        shown = np.array([np.array(image)[::-1] for image in images(text, title)])
        assert shown.shape == field.shape and np.corrcoef(shown.ravel(), field.values.ravel())[0, 1] > 0.995


@pytest.mark.slow
def test_the_images_lie_within_the_axes_that_matplotlib_drew(run, tmp_path):
    script = """return [...document.querySelectorAll(".stepper figure")].map((figure) => {
      const sides = (box) => [box.left, box.top, box.right, box.bottom];
      const image = sides(figure.querySelector(".frame.on").getBoundingClientRect());
      const paths = [...figure.querySelectorAll("path")].map((path) => sides(path.getBoundingClientRect()));
      const near = (a, b) => a.every((value, i) => Math.abs(value - b[i]) < 1);
      const [left, top, right, bottom] = image;
      return [[left, top, left, bottom], [right, top, right, bottom], [left, top, right, top],
        [left, bottom, right, bottom]].every((spine) => paths.some((path) => near(path, spine)));
    })"""
    assert in_browser(run.path / "report.html", tmp_path, script) == [True] * 6


def test_each_frame_has_a_marker_where_its_observations_are_and_nowhere_else(run):
    _, *frames = images((run.path / "report.html").read_text(), "Innovations over")
    compared = run.observations[run.observations.status.isin(["assimilated", "verified", "outlier"])]
    assert len(frames) == 3
    for cycle, frame in enumerate(frames, 1):
        opaque = np.array(frame.convert("RGBA"))[::-1, :, 3] > 128
        rows, columns = (
            (np.arange(n) + 0.5) / n * size for n, size in zip((6, 8), opaque.shape, strict=True)
        )
        marked = np.argwhere(opaque[np.ix_(rows.astype(int), columns.astype(int))])
        own = compared[np.ceil(compared.time) == cycle]
        assert set(map(tuple, marked)) == set(zip(own.y, own.x, strict=True))


def test_a_chart_does_not_depend_on_those_drawn_before_it():
    x, scale = np.arange(1.0, 4), Scale(0, 4, "time")
    dated = Scale(0, 4e6, "time", clock=Clock("2001-01-21", Duration(1e6), 4, "noleap"))
    plain = CurveChart(name="a", title="a", x=scale, curves=[Curve("a", x, -x, "red")])
    curves = [Curve("b", 1e6 * x, 1e4**x, "blue")]
    logarithmic = CurveChart(name="b", title="b", x=dated, curves=curves, magnitudes=True, reference=1)

    def field(size):
        shared = {"name": "c", "title": "c", "x": scale, "y": scale, "aspect": 1, "columns": dict}
        return FieldMap(colours=ColourScale("viridis", 0, size), frames=size * np.eye(3)[None], **shared)

    def last_of(*charts):
        with page_artist() as artist:
            drawn = [artist.embed(chart, 3) for chart in charts][-1]
        return re.sub(r'(#|id=")\w{11,}', "", drawn.svg), drawn.frames, drawn.box

    for first, second in [(plain, logarithmic), (field(1e-9), field(300))]:
        assert last_of(first, second) == last_of(second) != last_of(first) == last_of(second, first)


@pytest.mark.slow
def test_the_page_is_the_same_whatever_the_users_matplotlib_settings_and_home(run, tmp_path):
    shutil.copytree(run.path.parent, copy := tmp_path / run.path.parent.name)
    (copy / "results/report.html").unlink()
    settings = "text.usetex: True\nfont.size: 30\nfigure.autolayout: True\nbackend: QtAgg\nno.such.key: 1\n"
    (copy / "matplotlibrc").write_text(settings)
    # Nobody can make a folder below a file, so matplotlib has no home and no font cache.
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("XDG_", "MPL"))}
    environment |= {"HOME": str(copy / "matplotlibrc"), "MPLBACKEND": "no such backend"}
    done = subprocess.run(
        [*ENKF, "report", "config.yaml"], cwd=copy, env=environment, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert (copy / "results/report.html").read_bytes() == (run.path / "report.html").read_bytes()


@pytest.mark.slow
def test_only_what_draws_imports_matplotlib():
    modules = ("cli.analyse", "cli.status", "cli.check", "driver.batch", "stages.forecast", "results")
    imports = "".join(f"import enkf_tasks.{name}; " for name in modules)
    code = f"import sys; {imports} sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], cwd=CHECKOUT).returncode == 0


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
    monkeypatch.setattr(page, "_IMAGE_BYTES", 300_000)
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
    assert 100_000 < sum(map(len, re.findall("<img[^>]*>", text))) < 300_000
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
