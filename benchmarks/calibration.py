"""A whole ES-MDA beside ERT, with the same cheap program: python benchmarks/calibration.py PATH_OF_ERT

ERT uses its local queue, whose processes talk through a Unix socket, and opens no port.
"""

import argparse
import os
import resource
import tempfile
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
import yaml
from measuring import ENKF, Cost, best_of, clear, measure, row, table

from enkf_tasks import open_run

CORES, PASSES, ERROR = 2, 4, 0.03
# The drawdown at two wells, for a conductivity k and a pumping rate r. Each system reads one of the files.
PROGRAM = """#!/bin/sh
awk '{v[$1] = $2} END {
    print "time,near,far" > "heads.csv"
    for (t = 10; t <= 180; t += 10) {
        near = v["r"] * (1 - exp(-t * v["k"] / 500)); far = v["r"] / 2 * (1 - exp(-t * v["k"] / 1500))
        printf "%d,%.10g,%.10g\\n", t, near, far > "heads.csv"
        printf "%.10g\\n%.10g\\n", near, far > "heads.txt"
    }
}' input.txt
"""
TIMES = np.arange(10, 181, 10)
# The mean and standard deviation of the normal priors of ln k and of r, and their true values.
PRIOR, TRUTH = np.array([[2.0, 0.3], [2.0, 0.4]]), (1.8, 1.7)
# The posteriors may differ by so many standard errors of sampling, beyond which no time counts.
AGREEMENT = 4.0


def drawdown(log_k: np.ndarray, r: np.ndarray) -> np.ndarray:
    """Return what the program computes, with a last axis in the order of heads.txt."""
    rates = (TIMES[:, None] / [500, 1500]).ravel()
    return r[..., None] * np.tile([1, 0.5], len(TIMES)) * (1 - np.exp(-rates * np.exp(log_k)[..., None]))


def exact_posterior(observed: np.ndarray) -> np.ndarray:
    """Return the means and standard deviations (2, 2) of ln k and r, by Bayes' rule on a fine grid."""
    steps = np.stack(np.meshgrid(*[np.linspace(-3, 3, 601)] * 2), axis=-1).reshape(-1, 2)
    values = PRIOR[:, 0] + steps * PRIOR[:, 1]
    cost = (((drawdown(*values.T) - observed) / ERROR) ** 2).sum(axis=1) + (steps**2).sum(axis=1)
    weights = np.exp((cost.min() - cost) / 2)
    mean = np.average(values, axis=0, weights=weights)
    return np.array([mean, np.average((values - mean) ** 2, axis=0, weights=weights) ** 0.5])


def describe(folder: Path, members: int, observed: np.ndarray) -> None:
    """Write the program, and the same experiment for both systems."""
    (mu, sigma), (r_mean, r_std) = PRIOR.tolist()
    k_mean = float(np.exp(mu + sigma**2 / 2))
    config = {
        "cycles": {"start": 0, "end": int(TIMES[-1])},
        "model": {"command": "./aquifer", "templates": ["input.txt"], "outputs": {"heads": "heads.csv"}},
        "ensemble": {"size": members},
        "parameters": {
            "k": {"mean": k_mean, "std": k_mean * float(np.expm1(sigma**2)) ** 0.5, "transform": "log"},
            "r": {"mean": r_mean, "std": r_std},
        },
        "observations": {"wells": {"files": "measured.csv", "output": "heads", "error": ERROR}},
        "smoother": {"method": "esmda", "iterations": PASSES},
    }
    rows = (f"{time},{near},{far}" for time, (near, far) in zip(TIMES, observed.reshape(-1, 2), strict=True))
    files = {
        "aquifer": [PROGRAM],
        "config.yaml": [yaml.safe_dump(config)],
        "input.txt": ["k {k}", "r {r}"],
        "measured.csv": ["time,near,far", *rows],
        "aquifer.ert": [
            f"NUM_REALIZATIONS {members}",
            "RANDOM_SEED 1",
            "QUEUE_SYSTEM LOCAL",
            f"QUEUE_OPTION LOCAL MAX_RUNNING {CORES}",
            "RUNPATH ert/runs/member-<IENS>/pass-<ITER>",
            "ENSPATH ert/storage",
            "GEN_KW AQUIFER template.txt input.txt priors.txt",
            "GEN_DATA HEADS RESULT_FILE:heads.txt",
            "OBS_CONFIG observations.txt",
            "INSTALL_JOB aquifer STEP",
            "FORWARD_MODEL aquifer",
        ],
        "STEP": ["EXECUTABLE aquifer"],
        "template.txt": ["k <k>", "r <r>"],
        "priors.txt": [f"k LOGNORMAL {mu} {sigma}", f"r NORMAL {r_mean} {r_std}"],
        "observations.txt": ["GENERAL_OBSERVATION WELLS { DATA = HEADS; OBS_FILE = measured.txt; };"],
        "measured.txt": [f"{value} {ERROR}" for value in observed],
    }
    for name, lines in files.items():
        (folder / name).write_text("\n".join(lines) + "\n")
    (folder / "aquifer").chmod(0o755)


def timed(command: Sequence[object], folder: Path, output: str, cpu: dict[str, list[float]]) -> Cost:
    """Run a command from scratch, and note the CPU time of all its processes under its `output`."""
    clear(folder, output)
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    cost = measure(command, folder)
    cpu.setdefault(output, []).append(sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before)
    return cost


def posterior(folder: Path, output: str, members: int) -> np.ndarray:
    """Return the means and standard deviations (2, 2) of ln k and r among the members of the last run."""
    if output == "ert":
        runs = (folder / f"ert/runs/member-{member}/pass-{PASSES}" for member in range(members))
        k, r = np.transpose([np.loadtxt(run / "input.txt", usecols=1) for run in runs])
    else:
        found = open_run(folder / output).posterior
        k, r = found["k"].values, found["r"].values
    return np.array([np.mean([np.log(k), r], axis=1), np.std([np.log(k), r], axis=1, ddof=1)])


def disagreement(one: np.ndarray, other: np.ndarray, members: int) -> float:
    """Return the largest difference of two samples' means and spreads, in its standard errors."""
    means = (one[0] - other[0]) / np.sqrt((one[1] ** 2 + other[1] ** 2) / members)
    spreads = np.log(one[1] / other[1]) * np.sqrt(members - 1)
    return float(np.abs([means, spreads]).max())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("ert", type=Path, help="the program `ert`")
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("--members", type=int, default=100, help="fewer, for a quick look")
    arguments = parser.parse_args()
    members, ert = arguments.members, arguments.ert.absolute()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:CORES])
    # ERT starts each member through another of its programs.
    os.environ["PATH"] += os.pathsep + str(ert.parent)
    share = -(-members // CORES)
    ours = [*ENKF, "run", "config.yaml", "--cores", CORES, "--set"]
    weights = ",".join("1" * PASSES)
    rivals = {
        "ert": ("ERT", [ert, "es_mda", "--disable-monitoring", "--weights", weights, "aquifer.ert"]),
        "each": ("`enkf run`, with a job for each member", [*ours, "output=each"]),
        "shared": (
            f"`enkf run`, with `jobs: {{members: {share}}}`",
            [*ours, "output=shared", "--set", f"jobs.members={share}"],
        ),
    }
    observed = drawdown(*np.array(TRUTH)) + ERROR * np.random.default_rng(1).standard_normal(2 * len(TIMES))
    cpu: dict[str, list[float]] = {}
    with tempfile.TemporaryDirectory() as scratch:
        describe(folder := Path(scratch), members, observed)
        runs = {name: partial(timed, command, folder, name, cpu) for name, (_, command) in rivals.items()}
        costs = best_of(arguments.repeats, runs)
        found = {name: posterior(folder, name, members) for name in rivals}

    def moments(values: np.ndarray) -> list[str]:
        return [f"{mean:.3f} ± {std:.3f}" for mean, std in values.T]

    table("System", "Cost", "Faster by", "CPU time", "Less by", "ln k", "r")
    for name, (title, _) in rivals.items():
        faster, less = costs["ert"].seconds / costs[name].seconds, min(cpu["ert"]) / min(cpu[name])
        times = costs[name], f"{faster:.1f}x", f"{min(cpu[name]):.1f} s", f"{less:.1f}x"
        row(title, *times, *moments(found[name]))
    row("Bayes' rule", *[""] * 4, *moments(exact_posterior(observed)))
    apart = max(disagreement(found["ert"], found[name], members) for name in ("each", "shared"))
    print(f"\nThe posteriors' means and spreads differ by at most {apart:.1f} standard errors.")
    if not apart < AGREEMENT:
        raise SystemExit("The posteriors differ, so their times cannot be compared.")


if __name__ == "__main__":
    main()
