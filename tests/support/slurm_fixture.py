"""A pytest plugin, which pyproject.toml names."""

import os
import subprocess

import pytest


@pytest.fixture(scope="session")
def slurm():
    """The Slurm of with_slurm.sh, and never a real cluster. Its partitions are `main` and `short`."""
    if "ENKF_TEST_SLURM" not in os.environ:
        reason = "needs the tests' own Slurm: tests/support/with_slurm.sh make test"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
    subprocess.run(["sinfo"], check=True, capture_output=True)
