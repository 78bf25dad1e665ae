"""Prints the Nash-Sutcliffe efficiency of the one-day forecasts: python score.py results [FIRST_DAY]"""

import sys

import pandas as pd

import enkf_tasks


def scores(results: str, first_day: str | None = None) -> pd.Series:
    """By default the first 365 days with a gauged discharge are left out, as the time to settle."""
    # An observation stands at the end of its day.
    table = enkf_tasks.open_run(results).observations.dropna(subset=["value", "forecast"])
    table = table.set_index(table["time"] - pd.Timedelta(days=1))
    table["persistence"] = table["value"].shift(freq="1D")
    table = table.loc[pd.Timestamp(first_day) :] if first_day else table.iloc[365:]
    table = table.dropna(subset=["persistence"])
    if table.empty:
        sys.exit("There is no day to score. Run for longer, or give an earlier first day.")
    errors = table.filter(["forecast", "free_run", "persistence"]).sub(table["value"], axis=0)
    return 1 - (errors**2).mean() / table["value"].var(ddof=0)


if __name__ == "__main__":
    print(scores(*sys.argv[1:]).round(3).to_string())
