"""Named columns as a pandas table or a CSV file."""

import importlib
import math
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxevop.core.csv_text import as_bytes, as_text
from jaxevop.core.files import replace_file

_ROWS_AT_ONCE = 10_000


def flat(arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """An array of numbers as one column, and one of vectors as a column for each element."""
    columns: dict[str, np.ndarray] = {}
    for name, values in arrays.items():
        for i, column in enumerate(values.reshape(len(values), math.prod(values.shape[1:])).T):
            columns[name if values.ndim == 1 else f"{name}[{i}]"] = column
    return columns


def columns(rows: list[dict[str, Any]]) -> dict[str, np.ndarray]:
    """Rows as columns, with NaN where a row lacks one."""
    names = dict.fromkeys(name for row in rows for name in row)
    return {name: np.array([row.get(name, np.nan) for row in rows]) for name in names}


def data_frame(columns: Mapping[str, np.ndarray]) -> Any:
    return optional("pandas").DataFrame(columns)


def write_csv(path: str | os.PathLike[str], columns: Mapping[str, np.ndarray]) -> None:
    def parts() -> Iterator[bytes]:
        yield as_bytes([list(columns)])
        for first in range(0, len(next(iter(columns.values()))), _ROWS_AT_ONCE):
            cells = (x[first : first + _ROWS_AT_ONCE].tolist() for x in columns.values())
            yield as_text(zip(*cells, strict=True), short=False).encode()

    replace_file(Path(path), parts())


def optional(library: str) -> Any:
    try:
        return importlib.import_module(library)
    except ImportError:
        raise ImportError(f"this needs {library}; install it with: pip install {library}") from None
