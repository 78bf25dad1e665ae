"""`enkf compare`."""

import re

import pytest
from support.browser import in_browser
from support.helpers import run_in_process, snapshot
from support.twins import linear
from typer.testing import CliRunner

from enkf_tasks import EnkfError
from enkf_tasks.cli.app import app


def compare(*arguments):
    return CliRunner().invoke(app, ["compare", *map(str, arguments)], catch_exceptions=False).output


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    config = linear(folder, 1, cycles=12, size=20)
    for std in (0.1, 0.5, 3):
        own = (f"noise.x.std={std}", f"output=sweep/{std}", f"memory={100 + 10 * std:.0f} MB")
        run_in_process(config, *own, "observations.b.use=verify")
    run_in_process(config, "cycles.end=2")
    return folder


@pytest.mark.slow
def test_the_table_has_what_differs_and_marks_the_true_noise_as_best(sweep, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    before = snapshot(sweep)
    printed = compare(*sorted(sweep.glob("sweep/*")))
    assert printed.split()[:7] == ["0.1", "0.5", "3", "noise.x.std", "0.1", "0.5", "3.0"]
    assert "memory" not in printed
    for row in ("log-likelihood", "a: forecast CRPS"):
        assert re.search(rf"(?m)^{row} +[^* ]+ +\*\S+ +[^* ]+$", printed)
    assert re.search(r"findings .* none +spread_too_large", printed) and "a: analysis" not in printed
    assert (tmp_path / "compare.html").exists() and snapshot(sweep) == before


@pytest.mark.slow
def test_the_page_has_a_line_for_each_run(sweep, tmp_path):
    compare(*sorted(sweep.glob("sweep/*")), "--page", page := tmp_path / "new/page.html")
    # A curve is a clipped path of 12 points, and the legend's entries are the last texts.
    script = """return [...document.querySelectorAll("figure")].map((figure) => [
      [...figure.querySelectorAll("path[clip-path]")]
        .filter((p) => p.getAttribute("d").split("L").length == 12).length,
      [...figure.querySelectorAll("text")].slice(-3).map((text) => text.textContent),
    ])"""
    found = in_browser(page, tmp_path, script)
    assert len(found) >= 5 and all(each == [3, ["0.1", "0.5", "3"]] for each in found)
    assert "Ensemble transform Kalman filter (ETKF)" in page.read_text()


def test_runs_over_other_times_are_not_ranked(sweep, tmp_path):
    printed = compare(sweep / "config.yaml", sweep / "sweep/0.5", "--page", tmp_path / "page.html")
    assert "cover different times" in printed and "*" not in printed


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("nowhere", "There is no nowhere"),
        ("ens", "not a results folder"),
        ("config.yaml --set output=other", "Nothing has run in .*other"),
        ("config.yaml results", "both the run in"),
        ("results --set seed=2", "only results folders"),
        ("results --page config.yaml", "no earlier comparison"),
        ("results --page ens", "is a folder"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(sweep, monkeypatch, arguments, message):
    monkeypatch.chdir(sweep)
    before = snapshot(sweep)
    with pytest.raises(EnkfError, match=message):
        compare(*arguments.split())
    assert snapshot(sweep) == before
