"""Prints the RMS error of the one-day forecasts and of two baselines, in m3/s: python score.py results"""

import sys

import pandas as pd

import enkf_tasks


def scores(results: str) -> pd.Series:
    """Persistence takes today's gauged discharge for tomorrow's. All three are scored on the same days."""
    table = enkf_tasks.open_run(results).observations.set_index("time")
    table["persistence"] = table["value"].shift(freq="1D")
    errors = table[["forecast", "free_run", "persistence"]].sub(table["value"], axis=0).dropna()
    return (errors**2).mean() ** 0.5


if __name__ == "__main__":
    print(scores(sys.argv[1]).round(2).to_string())
