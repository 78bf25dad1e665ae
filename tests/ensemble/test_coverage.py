"""Members of the user's that have blown up."""

import numpy as np
import pytest
from support.helpers import analyse, write_config, write_members, write_table

from enkf_tasks import EnkfError


def experiment(folder, values, in_one_file=False):
    variable = (("member", "x"), values[None]) if in_one_file else ("x", values)
    table = write_table(folder / "a.csv", x=[0], value=10)
    return write_config(
        folder,
        state=["u"],
        ensemble=write_members(folder, {"u": variable}, {"x": np.arange(values.shape[1] * 1.0)}),
        observations={"a": {"files": table, "variable": "u", "error": 1}},
    )


@pytest.mark.parametrize("cells", [9, 40_000], ids=["through the library", "directly"])
@pytest.mark.parametrize(
    ("in_one_file", "name"), [(False, "mem3.nc: this member"), (True, "mem1.nc: its member 3")]
)
def test_a_member_that_has_blown_up_is_refused_by_name(tmp_path, cells, in_one_file, name):
    values = np.random.default_rng(0).normal(10, 1, (6, cells))
    values[2, -1] = -1e7
    with pytest.raises(EnkfError, match=rf"{name} has blown up. 'u' reaches a magnitude of 1e\+07"):
        analyse(experiment(tmp_path, values, in_one_file))


def test_a_huge_value_in_a_cell_that_is_left_alone_does_no_harm(tmp_path):
    values = np.random.default_rng(0).normal(10, 1, (6, 9))
    values[:, -1] = [1e20, *[np.nan] * 5]
    assert analyse(experiment(tmp_path, values)).observations["status"].tolist() == ["assimilated"]
