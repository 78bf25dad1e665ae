"""Making a small experiment take the paths of a large one."""

from importlib import import_module

# Every size that a large experiment exceeds.
_SIZES = (
    "parallel.chunks.CHUNK_VALUES",
    "parallel.chunks.TILE_VALUES",
    "parallel.chunks.BATCH_VALUES",
    "maths.packing.MANY_WEIGHTS",
    "ensemble.contiguous.LARGE_VARIABLE",
    "stages.reanalysis.FLUSH_EARLY",
)
_PLACES = [
    (import_module(f"enkf_tasks.{each.rpartition('.')[0]}"), each.rpartition(".")[2]) for each in _SIZES
]
_USUAL = [getattr(*place) for place in _PLACES]
USUAL_CHUNK = _USUAL[0]


def shrink(set_attribute, chunk):
    """Scale all sizes alike, so that a chunk holds so many values. Give `monkeypatch.setattr`."""
    for place, usual in zip(_PLACES, _USUAL, strict=True):
        set_attribute(*place, usual * chunk // USUAL_CHUNK)
