import numpy as np
import pytest
from support.helpers import CHECKOUT, IDENTITY, enkf, write_config, write_members, write_table

from enkf_tasks import EnkfError
from enkf_tasks.config.load import load_config
from enkf_tasks.config.reference import reference
from enkf_tasks.config.schema import json_schema
from enkf_tasks.planning.experiment import plan_experiment


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    folder = tmp_path_factory.mktemp("config")
    values = np.random.default_rng(0).normal(size=(3, 4, 5))
    coordinates = {"lat": np.arange(4.0), "lon": np.arange(5.0)}
    return write_config(
        folder,
        IDENTITY,
        cycles={"start": "2020-01-01", "end": "2020-01-03", "every": "1 day"},
        state=["sst"],
        ensemble=write_members(folder, {"sst": (("lat", "lon"), values)}, coordinates),
        observations={
            "a": {
                "files": write_table(folder / "a.csv", time=["2020-01-02"], lon=1, lat=1, value=0),
                "variable": "sst",
                "error": 1,
            }
        },
    )


@pytest.mark.parametrize(
    ("assignments", "message"),
    [
        ("analysis.localization.radius=5", "unknown key 'localization'. Did you mean 'localisation'"),
        ("analysis.scheme=letfk", "there is no scheme 'letfk'. Did you mean 'letkf'"),
        ("analysis.localisation.radius=500", "needs its unit, as in '500 km'"),
        ("analysis.localisation.radius=5 kg", "cannot be converted to km"),
        ("analysis.localisation={radius: 50 km, spacing: 90 km}", "exceeds the radius"),
        ("analysis.inflation={method: auto, everywhere: true}", "`everywhere` would have no effect"),
        ("analysis.inflation=-1", "greater than 0"),
        ("analysis.inflation=true", "must be a number"),
        ("analysis={scheme: none, inflation: 1.1}", "`inflation` would have no effect"),
        ("noise.ssh.std=1", "'ssh' is not in `state`. Did you mean 'sst'"),
        ("noise.sst={std: 1, vertical_length: 5}", "has no vertical axis"),
        ("noise.sst={std: 1, time: 5}", "must be a duration"),
        ("noise.sst={std: .nan}", "finite"),
        ("cycles.every=1 fortnight", "cycles.every: '1 fortnight' is not a positive duration"),
        ("cycles.end=2019-01-01", "no cycle of 1 day fits"),
        ("cycles.every=0.001 s", "limit of 999,999 cycles"),
        ("cycles=null", "cycles is missing"),
        ("model.step=7 hours", "whole number of times"),
        ("ensemble.spin_up=36 hours", "not a whole number of model steps"),
        ("model.options.drag=1", "unexpected keyword argument 'drag'"),
        ("model.python=model.py:stop", "no function 'stop'. Did you mean 'step'"),
        ("model.python=other.py:step", "no file matches 'other.py'"),
        ("ensemble.members=nowhere/*.nc", r"no file matches 'nowhere/\*.nc'"),
        ("ensemble.members=ens/mem1.nc", "found 1 member"),
        ("ensemble.size=5", "either `members`, or `size`"),
        ("ensemble={size: 100000}", "less than or equal to 9999"),
        ("state={sst: {bounds: [2, 1]}}", "lower bound"),
        ("state=[sst, salt]", "has no variable 'salt'"),
        ("grid.periodic=[lon]", "do not go once round the Earth"),
        ("grid.periodic=[w]", "has no axis 'w'"),
        ("observations.a.columns.lung=x", "Did you mean 'long'"),
        ("observations.a.units=K", "has no units to convert to"),
        ("observations.a={variable: sst, error: 1, synthetic: {}}", "needs a truth"),
        ("twin=true", "twin.initial"),
        ("smoother.lag=0", "greater than or equal to 1"),
        ("smoother=3", "must be a mapping"),
        ("seed", "key=value"),
    ],
)
def test_a_mistake_is_named_before_anything_runs(config, assignments, message):
    with pytest.raises(EnkfError, match=message):
        plan_experiment(load_config(config, [assignments]), cycling=True)


def test_analyse_refuses_what_it_would_ignore(config):
    with pytest.raises(EnkfError, match="would ignore cycles, model"):
        plan_experiment(load_config(config), cycling=False)


def test_defaults_are_the_documented_ones(config):
    plan = plan_experiment(load_config(config, ["analysis.localisation.radius=2e5 m"]), cycling=True).plan
    assert (plan.analysis.scheme, plan.analysis.inflation.method, plan.analysis.outliers) == (
        "sqrt",
        "auto",
        5,
    )
    assert (plan.analysis.localisation.radius, plan.analysis.localisation.taper) == (200, "gaspari_cohn")
    assert (plan.smoother, plan.members_per_job, plan.cycles_per_job) == (None, 1, 1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("seed: 1\nseed: 2", "line 2: 'seed' is given twice"),
        ("seed: !!python/object/apply:os.getcwd []", "line 1: could not determine a constructor"),
        ("state: [a\nseed: 1", "line 2"),
        ("", "must hold keys"),
        ("a: &a [*a, *a]", "more than 200,000 values"),
        ("#" * 1_000_001, "too large"),
    ],
    ids=range(6),
)
def test_bad_yaml_is_refused_in_words(tmp_path, text, message):
    (tmp_path / "c.yaml").write_text(text)
    with pytest.raises(EnkfError, match=message):
        load_config(tmp_path / "c.yaml")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_yaml_means_what_it_seems_to(tmp_path, encoding):
    text = (
        "# 5 °C\r\nseed: 010\r\nstate: {NO: }\r\nensemble: {size: 2}\r\nmodel: {python: 'm:f', options: {k:"
        " 1e-3}}\r\n"
    )
    (tmp_path / "c.yaml").write_bytes(text.encode(encoding))
    config = load_config(tmp_path / "c.yaml").config
    assert (config.seed, list(config.state), config.model.options) == (10, ["NO"], {"k": 0.001})


def test_the_published_schema_and_reference_are_current():
    assert (CHECKOUT / "docs/configuration.md").read_text() == reference(), "run `make format`"
    assert (CHECKOUT / "workflow/schemas/config.schema.json").read_text() == json_schema(), (
        "run `make format`"
    )


@pytest.mark.slow
def test_check_and_run_report_all_mistakes_at_once(config):
    folder = config.parent
    (folder / "ens/mem2.nc").write_bytes((folder / "ens/mem2.nc").read_bytes()[:-9])
    write_table(folder / "b.csv", time=["2020-01-02"], lon=1, lat=1, value=0, error=-1)
    changes = {
        "smoothr.lag=1": "unknown key 'smoothr'",
        "jobs.members=0": "jobs.members: must be greater",
        "noise.ssh.std=1": "'ssh' is not in `state`",
        "model.options.drag=1": "unexpected keyword argument 'drag'",
        "analysis.localisation.radius=500": "needs its unit",
        "ensemble.perturb.sst={std: 1, vertical_length: 5}": "has no vertical axis",
        "observations.b={files: b.csv, variable: sst}": "b.csv, line 2: the error is -1",
        "observations.c={files: c.csv, variable: sst}": "no file matches 'c.csv'",
        "observations.d={files: a.csv, variable: sst, eror: 1}": "Did you mean 'error'",
    }
    for command in ("check", "run"):
        printed = enkf(command, config, *(f"--set={each}" for each in changes), fails=True)
        assert [
            words for words in [*changes.values(), "mem2.nc cannot be read"] if words not in printed
        ] == []
        assert len(printed.splitlines()) == len(changes) + 1


def test_numbers_in_quotes_and_no_break_spaces_change_nothing(config):
    plain = load_config(config, ["analysis={inflation: 1.02, localisation: {radius: 4}}"]).config
    config.write_text(config.read_text().replace(": ", ":\xa0").replace("  ", "\xa0\xa0"))
    assert load_config(config, ["analysis={inflation: '1.02', localisation: {radius: '4'}}"]).config == plain


@pytest.mark.parametrize("mistake", ["analysis.scheme=hybird", "analysis.localisation.method=local"])
def test_a_faulty_method_is_not_followed_by_complaints_about_the_default(config, mistake):
    sound = [
        "analysis={scheme: hybrid, static: h.nc, localisation: {radius: 5 km}}",
        "observations.a.radius=1 km",
    ]
    with pytest.raises(EnkfError) as refusal:
        load_config(config, [*sound, mistake, "noise.sea.std=1"])
    first, second = str(refusal.value).splitlines()
    assert mistake.partition("=")[0] in first and "noise.sea" in second
