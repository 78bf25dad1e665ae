"""Writing a long table as CSV."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from enkf_tasks.store.atomic import writing

_CSV_ROWS_AT_ONCE = 2**14


def _csv_quoted(text: str) -> bytes:
    """Return a field as bytes, in quotes where RFC 4180 asks for them."""
    return ('"' + text.replace('"', '""') + '"' if set(text) & set(',"\r\n') else text).encode()


def _csv_fields(column: np.ndarray) -> list[bytes]:
    """Return a column's fields. A number gets the fewest digits that give it back, and NaN is empty."""
    # It is imported here because a member's job does not need it.
    from pydantic_core import to_json

    values = column.tolist()
    if column.dtype.kind in "fiu":
        text = to_json(values)[1:-1]
        if not np.isfinite(column).all():
            text = text.replace(b"NaN", b"").replace(b"Infinity", b"inf")
        return text.split(b",")
    return list(map({each: _csv_quoted(str(each)) for each in set(values)}.__getitem__, values))


def write_csv(path: Path, columns: Mapping[str, np.ndarray], durable: bool = True) -> None:
    """Write a table as CSV. pydantic prints the numbers, ten times faster than pandas does."""
    with writing(path, durable) as partial, partial.open("wb") as file:
        file.write(b",".join(map(_csv_quoted, columns)) + b"\n")
        for first in range(0, len(next(iter(columns.values()))), _CSV_ROWS_AT_ONCE):
            fields = [_csv_fields(column[first : first + _CSV_ROWS_AT_ONCE]) for column in columns.values()]
            file.write(b"\n".join(map(b",".join, zip(*fields, strict=True))) + b"\n")
