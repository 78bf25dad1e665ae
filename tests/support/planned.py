"""Planning one analysis, to see how the members' files are understood."""

import numpy as np
from support.helpers import write_config, write_table

from enkf_tasks.config.load import load_config
from enkf_tasks.observations.window import status_names
from enkf_tasks.planning.experiment import plan_experiment


def planned(folder, data, rows, name="v", source=None, **config):
    """`data` is the dataset of every member, or a list with each one's. `rows` are a table's columns."""
    for number, member in enumerate(data if isinstance(data, list) else [data, data]):
        member.to_netcdf(folder / f"m{number}.nc")
    table = write_table(folder / "o.csv", **rows, value=0)
    plain = {
        "state": [name],
        "ensemble": {"members": "m*.nc"},
        "observations": {"o": {"files": table, "variable": name, "error": 1} | (source or {})},
    }
    return plan_experiment(load_config(write_config(folder, **plain | config)), cycling=False)


def seen(experiment, field):
    """A field's values at the observations in the order of the table, or the status of those left out."""
    window = experiment.windows[1]
    values = (np.nan_to_num(np.ravel(field))[window.index] * window.weight).sum(axis=1)
    names = status_names(window.status)
    return [value if used else name for value, used, name in zip(values, window.usable, names, strict=True)]
