"""The workflow as Snakemake's own users meet it: its rule graph, its lint, and as a module."""

import json
import re
import subprocess
import sys
from itertools import pairwise

import pytest
from support.helpers import BATCHED, CHECKOUT, IDENTITY, write_config, write_members, write_table

from enkf_tasks import open_run


def snakemake(folder, *arguments):
    command = [sys.executable, "-m", "snakemake", *map(str, arguments)]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=300)


def experiment(folder):
    """Write an experiment whose file of observations does not exist yet."""
    return write_config(
        folder,
        IDENTITY,
        cycles={"start": 0, "end": 1, "every": 1},
        state=["v"],
        ensemble=write_members(folder, {"v": ((), [0.0, 2.0])}),
        observations={"a": {"files": "obs.csv", "variable": "v", "error": 1}},
        analysis={"inflation": "none"},
        jobs=BATCHED,
    )


@pytest.mark.slow
@pytest.mark.parametrize("snakefile", ["Snakefile", "workflow/Snakefile"])
def test_with_no_config_the_rule_graph_is_that_of_the_demos_cycle(tmp_path, snakefile):
    """The workflow catalog draws this graph from a bare checkout."""
    done = snakemake(tmp_path, "--snakefile", CHECKOUT / snakefile, "--rulegraph")
    assert done.returncode == 0, done.stderr
    names = dict(re.findall(r'(\d+)\[label = "(\w+)"', done.stdout))
    edges = {(names[a], names[b]) for a, b in re.findall(r"(\d+) -> (\d+)", done.stdout)}
    assert edges >= {
        *pairwise(["initial", "initial_diagnostics", "forecast", "weights", "inflation", "update"]),
        *pairwise(["forecast", "update", "diagnostics", "reanalysis", "report", "all"]),
        *pairwise(["initial_truth", "truth", "weights"]),
        ("update", "forecast"),
    }


@pytest.mark.slow
def test_the_lint_only_misses_conda_environments_and_prepares_nothing(tmp_path):
    config = experiment(tmp_path)
    write_table(tmp_path / "obs.csv", time=[1], value=4)
    done = snakemake(tmp_path, "--snakefile", CHECKOUT / "Snakefile", "--configfile", config, "--lint")
    remarks = set(re.findall(r"^ +\* (.*):$", done.stdout + done.stderr, re.MULTILINE))
    assert remarks == {"Specify a conda environment or container for each rule."}, done.stderr
    assert not (tmp_path / "results").exists()


@pytest.mark.slow
def test_the_workflow_in_the_docs_imports_the_module_between_rules_of_its_own(tmp_path):
    (code,) = re.findall(r"```snakemake\n(.*?)```", (CHECKOUT / "docs/snakemake.md").read_text(), re.DOTALL)
    host = tmp_path / "my work"
    experiment(host / "experiment")
    (host / "archive").mkdir()
    write_table(host / "archive/obs.csv", time=[1], value=4)
    (host / "Snakefile").write_text(code)
    done = snakemake(host, "--cores", 1)
    assert done.returncode == 0, done.stdout + done.stderr
    run = open_run(host / "experiment/results")
    # The gain is 2 / (2 + 1), and the innovation 3.
    assert float(run.analysis["v"].mean()) == pytest.approx(3)
    assert run.config["seed"] == 2 and "findings" in (host / "findings.txt").read_text()


@pytest.mark.slow
def test_the_importing_workflows_config_may_be_the_experiment_as_the_catalog_deploys_it(tmp_path):
    experiment(tmp_path / "config")
    write_table(tmp_path / "config/obs.csv", time=[1], value=4)
    (tmp_path / "Snakefile").write_text(
        'configfile: "config/config.yaml"\n'
        f"module enkf:\n    snakefile: {json.dumps(str(CHECKOUT / 'workflow/Snakefile'))}\n"
        "    config: config\n"
        "use rule * from enkf\n"
    )
    done = snakemake(tmp_path, "-n", "-p", "--cores", 3, "--config", "output=b", "analysis={outliers: 4}")
    assert "--set=analysis.outliers=" in done.stdout and "--cores 3" in done.stdout, done.stdout + done.stderr
    assert "config/ens/mem2.nc" in done.stdout and "output: config/b/report.html" in done.stdout
    assert not (tmp_path / "config/b").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("before", "given"),
    [("", '{**config, "seed": 5}'), ("", 'config["cycles"]'), ('config["seed"] = 5', "config")],
)
def test_a_config_that_the_importing_snakefile_has_changed_is_refused(tmp_path, before, given):
    """`enkf run` reads the file itself, and so would ignore the change."""
    experiment(tmp_path / "config")
    (tmp_path / "Snakefile").write_text(
        f'configfile: "config/config.yaml"\n{before}\n'
        f"module enkf:\n    snakefile: {json.dumps(str(CHECKOUT / 'workflow/Snakefile'))}\n"
        f"    config: {given}\n"
        "use rule * from enkf\n"
    )
    done = snakemake(tmp_path, "-n")
    assert done.returncode and "needs the experiment's own file" in done.stderr, done.stdout + done.stderr
