"""How `memory` is spent: on the size of the blocks that are read and written, and on threads.

Neither changes a result, since a block is updated tile by tile, and tiles depend on the grid alone.
"""

import ctypes
from functools import cache

from enkf_tasks.parallel import chunks

# What a thread holds beside its block: the arrays of a tile, or of a batch of places.
_WORKING_MB = 40
# From glibc's malloc.h.
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def block_values(megabytes: int | None) -> int:
    """Over all members. Past the default, a larger block is no faster."""
    most = 4 * chunks.CHUNK_VALUES
    return most if megabytes is None else min(megabytes * 10**6 // 64, most)


def threads_within(megabytes: int | None, cores: int) -> int:
    if megabytes is None:
        return cores
    return max(1, min(cores, int(megabytes / (_WORKING_MB + 8e-6 * block_values(megabytes)))))


@cache
def reuse_freed_memory() -> None:
    """For the rest of the process. See mallopt(3); other C libraries are left as they are.

    By default each array of some MB goes back to the system when freed, and the next one is faulted in page
    by page, which takes longer than the arithmetic on it. So does the buffer with which NetCDF opens a file.
    """
    library = ctypes.CDLL(None)
    if hasattr(library, "gnu_get_libc_version"):
        library.mallopt(_M_MMAP_THRESHOLD, 2**25)
        library.mallopt(_M_TRIM_THRESHOLD, 2**26)
