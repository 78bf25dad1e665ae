"""Writing a long table as CSV. pandas takes a microsecond to print a number, ten times what pydantic does."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from pydantic_core import to_json

from enkf_tasks.store.atomic import writing

_ROWS = 2**14


def _quoted(text: str) -> bytes:
    """As RFC 4180 has it."""
    return ('"' + text.replace('"', '""') + '"' if set(text) & set(',"\r\n') else text).encode()


def _fields(column: np.ndarray) -> list[bytes]:
    """Each number has the fewest digits that give it back exactly. NaN is left empty."""
    values = column.tolist()
    if column.dtype.kind in "fiu":
        text = to_json(values)[1:-1]
        if not np.isfinite(column).all():
            text = text.replace(b"NaN", b"").replace(b"Infinity", b"inf")
        return text.split(b",")
    return list(map({each: _quoted(str(each)) for each in set(values)}.__getitem__, values))


def write_csv(path: Path, columns: Mapping[str, np.ndarray], durable: bool = True) -> None:
    with writing(path, durable) as partial, partial.open("wb") as file:
        file.write(b",".join(map(_quoted, columns)) + b"\n")
        for first in range(0, len(next(iter(columns.values()))), _ROWS):
            fields = [_fields(column[first : first + _ROWS]) for column in columns.values()]
            file.write(b"\n".join(map(b",".join, zip(*fields, strict=True))) + b"\n")
