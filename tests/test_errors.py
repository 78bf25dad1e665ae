"""A message names a cause only if the system has given it."""

import errno

import pytest

from enkf_tasks.errors import explain


@pytest.mark.parametrize(
    ("error", "space", "permissions"),
    [
        (OSError(errno.ENOSPC, "No space left on device"), True, False),
        (OSError(errno.EACCES, "Permission denied", "a.nc"), False, True),
        (OSError(errno.EIO, "Input/output error"), False, False),
        (RuntimeError("NetCDF: Name contains illegal characters"), False, False),
    ],
)
def test_space_and_permissions_are_blamed_only_if_they_are_at_fault(error, space, permissions):
    message = explain(error, "results")
    assert error.args[-1] in message
    assert ("Free some space" in message, "Check the permissions" in message) == (space, permissions)
    assert "free space" not in message
