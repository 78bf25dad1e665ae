import os
from pathlib import Path

import pytest
from hypothesis import settings

from enkf_tasks.parallel.threads import use_one_blas_thread

use_one_blas_thread()
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def reference_data():
    """Where the variable is set, a missing file is a failure and never a skip."""
    if "ENKF_REFERENCE_DATA" not in os.environ:
        pytest.skip("ENKF_REFERENCE_DATA is not set")
    return Path(os.environ["ENKF_REFERENCE_DATA"]).resolve()


def pytest_collection_modifyitems(items):
    """The longest first, so that no worker is left alone with them at the end."""
    items.sort(key=lambda item: item.path.name not in ("test_examples.py", "test_river.py"))
