"""The resources that jobs ask Slurm for. These tests need no Slurm."""

from dataclasses import replace
from types import SimpleNamespace

import pytest
from support.external import experiment

from enkf_tasks import EnkfError
from enkf_tasks.config.computing import SlurmConfig, mebibytes, minutes
from enkf_tasks.config.load import load_config
from enkf_tasks.driver import slurm
from enkf_tasks.driver.runner import snakemake_arguments
from enkf_tasks.driver.slurm import Partition, slurm_resources
from enkf_tasks.plan import Resources
from enkf_tasks.planning.experiment import plan_experiment

BIG, SMALL = Partition(128, 500_000, None), Partition(2, 1000, 30)
PARTITIONS = {None: BIG, "big": BIG, "small": SMALL}


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    return experiment(tmp_path_factory.mktemp("requests"), {"command": "cp {input} {output}"})


@pytest.fixture(scope="module")
def requests(config):
    plan = plan_experiment(load_config(config), cycling=True).plan

    def requests(values=5, resources=None, batch=1, **keys):
        variables = [SimpleNamespace(grid=SimpleNamespace(size=values))]
        changed = replace(plan, model=replace(plan.model, resources=resources), cycles_per_job=batch)
        return slurm_resources(SlurmConfig(**keys), changed, variables, PARTITIONS)

    return requests


def test_light_stages_stay_off_the_queue_unless_they_are_large_or_told(requests):
    def local(found):
        return {stage for stage, request in found.items() if request.local}

    assert local(requests(partition="big")) == {"inflation", "diagnostics", "report"}
    assert local(requests(10**9)) == set()
    told = requests(report={"memory": "1 GB"}, inflation={"local": False}, weights={"local": True})
    assert local(told) == {"diagnostics", "weights"}


def test_defaults_grow_with_the_state_and_are_cut_to_fit_the_partition(requests):
    small, large, cut = requests(), requests(10**9), requests(10**9, partition="small")["update"]
    assert (small["update"].cores, large["update"].cores) == (1, 8)
    assert large["forecast"].memory_mb > 8000 > small["forecast"].memory_mb
    assert large["update"].minutes > small["update"].minutes
    assert (cut.cores, cut.memory_mb, cut.minutes) == (2, 1000, 30)


def test_the_nearest_setting_holds(requests):
    model = Resources(memory_mb=2000)
    found = requests(resources=model, memory="1 GB")
    assert (found["forecast"].memory_mb, found["update"].memory_mb) == (2000, 1024)
    found = requests(resources=model, batch=5, forecast={"memory": "3 GB", "time": "1 h"})
    assert (found["cycles"].memory_mb, found["cycles"].minutes) == (3072, 60)


def test_memory_is_in_slurms_units(requests):
    sizes = ["500 MB", "500MiB", "4G", "4 GB", "1.5 GiB", "1 TB"]
    assert list(map(mebibytes, sizes)) == [500, 500, 4096, 4096, 1536, 1048576]
    # The node has 500,000 MiB, which is 488.3 GiB.
    assert requests(memory="488 GiB")["update"].memory_mb == 488 * 1024
    with pytest.raises(EnkfError, match="asks for 500,736 MiB, and the default partition allows 500,000"):
        requests(memory="489 GiB")


def test_an_option_counts_as_a_key_of_its_section(requests):
    found = requests(
        values=10**9,
        resources=Resources(memory_mb=700, tasks=4, nodes=2),
        options="--qos long -Ht10 --mem-per-cpu=2G --part=small -N 1",
        update={"time": "20 minutes"},
    )
    weights, update, forecast = found["weights"], found["update"], found["forecast"]
    assert (weights.minutes, weights.memory_mb, weights.partition, weights.cores) == (None, None, "small", 2)
    assert (update.minutes, update.options) == (20, "--qos long -H --mem-per-cpu=2G --part=small -N 1")
    assert (forecast.memory_mb, forecast.options) == (700, "--qos long -H -t10 --part=small")
    found = requests(time="1 h", update={"options": "--time=5 --time-min=2"})
    assert (found["update"].minutes, found["weights"].minutes) == (None, 60)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"partition": "bigg"}, "jobs.slurm.partition: Slurm has no partition 'bigg'. Did you mean 'big'"),
        (
            {"partition": "small", "time": "1 hour"},
            "jobs.slurm.time asks for 60 minutes, and partition 'small' allows 30",
        ),
        ({"update": {"cores": 200}}, "jobs.slurm.update.cores asks for 200 cores"),
        ({"resources": Resources(memory_mb=10**6)}, "model.resources.memory asks for 1,000,000 MiB"),
        ({"options": "-p bigg"}, "jobs.slurm.options: Slurm has no partition 'bigg'"),
        (
            {"resources": Resources(tasks=2, nodes=2), "forecast": {"options": "-N1"}},
            "model.resources.nodes is set, and so is --nodes in jobs.slurm.forecast.options",
        ),
        ({"resources": Resources(threads=200)}, "model.resources.threads asks for 200 cores"),
    ],
)
def test_what_would_never_start_is_refused(requests, keys, message):
    with pytest.raises(EnkfError, match=message):
        requests(**keys)


@pytest.mark.parametrize(
    ("text", "expected"),
    [("90 s", 2), ("2 hours", 120), ("02:00:00", 120), ("30:00", 30), ("1-12:00:00", 2160)],
)
def test_times_are_read_in_words_and_as_slurm_writes_them(text, expected):
    assert minutes(text) == expected


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("time=90", "'90' is not a time such as"),
        ("time=1 month", "not a time"),
        ("update.memory=4000", "'4000' is not a size"),
        ("options=qos long", "one line of options"),
        ("options=-J mine", "cannot have --job-name, because the run finds its jobs"),
        ("options=--qos=long --out=log", "cannot have --output"),
        ("options=--wait", "cannot have --wait"),
        ("forecast.options=-n4", "Set model.resources.tasks"),
        ("options=--qos=long ib", "'ib' belongs to no option"),
        ("update={memory: 1 GB, options: --mem-per-cpu=1G}", "`memory` is set, and so is --mem-per-cpu"),
        ("forecast.cores=4", "model.resources"),
        ("update={local: true, time: 1 h}", "`time` would have no effect"),
        ("updat.cores=2", "Did you mean 'update'"),
    ],
)
def test_mistakes_in_the_keys_are_named(config, assignment, message):
    with pytest.raises(EnkfError, match=message):
        load_config(config, [f"jobs.slurm.{assignment}"])


def test_partitions_are_read_from_sinfo(monkeypatch):
    printed = (
        "cpu*|64|250000|2-00:00:00\ncpu*|128|120000|2-00:00:00\ndebug|4+|8000+|30:00\nall|8|1|infinite\n"
    )
    monkeypatch.setattr(slurm, "ask_slurm", lambda *_: printed)
    cpu = Partition(128, 250000, 2880)
    expected = {None: cpu, "cpu": cpu, "debug": Partition(4, 8000, 30), "all": Partition(8, 1, None)}
    assert slurm.read_partitions() == expected


def test_a_controller_that_is_away_at_the_start_is_waited_for(monkeypatch, capsys):
    failures = [EnkfError("sinfo says: Unable to contact slurm controller (connect failure).")] * 2

    def sinfo(*command):
        if failures:
            raise failures.pop()
        return "all|8|1|infinite\n"

    monkeypatch.setattr(slurm, "ask_slurm", sinfo)
    monkeypatch.setattr("enkf_tasks.store.slurm_jobs.pauses", lambda: iter([0, 0]))
    assert slurm.read_partitions() == {"all": Partition(8, 1, None)}
    assert capsys.readouterr().err.count("Unable to contact") == 1


def test_a_missing_extra_or_sbatch_is_named(config, monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path))
    monkeypatch.setattr(slurm, "find_spec", lambda name: "installed")
    with pytest.raises(EnkfError, match="sbatch is not on the PATH"):
        snakemake_arguments(load_config(config), "slurm", [])
    monkeypatch.setattr(slurm, "find_spec", lambda name: None)
    with pytest.raises(EnkfError, match="`slurm` extra"):
        snakemake_arguments(load_config(config), "slurm", [])


def test_settings_for_slurm_are_not_passed_over_in_silence(config, capsys):
    assert snakemake_arguments(load_config(config, ["jobs.slurm.time=1 h"]), None, []).slurm is None
    assert "jobs.slurm is not used" in capsys.readouterr().err
