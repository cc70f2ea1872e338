"""The cells of a large table, split, held and typed by Arrow.

Arrow takes 35 MB to import, so only a file that needs it does so.
"""

import contextlib
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gfs_stream.base.arrays import Floats, Indices, Mask


class ArrowCells:
    """Columns of text, indexed like a NumPy matrix. Only what is asked for becomes Python's."""

    def __init__(self, columns: Sequence[Any], height: int) -> None:
        self._columns = list(columns)
        self.shape = height, len(columns)

    @classmethod
    def below(cls, head: Sequence[Sequence[str]], columns: list[Any]) -> "ArrowCells":
        """The rows of `head`, and then `columns`, trimmed. It uses up `columns` to save memory."""
        import pyarrow
        import pyarrow.compute

        for place, top in enumerate(zip(*head, strict=True)):
            rest = pyarrow.compute.utf8_trim_whitespace(columns[place])
            columns[place] = pyarrow.chunked_array([top, *rest.chunks], pyarrow.string())
        return cls(columns, len(columns[0]))

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> Any:
        rows, columns = key if isinstance(key, tuple) else (key, slice(None))
        if isinstance(rows, int | np.integer):
            return np.asarray(self[rows : rows + 1 or None])[0, columns]
        if not isinstance(columns, slice):
            return np.asarray(self[rows, columns : columns + 1])[:, 0]
        if isinstance(rows, slice):
            height = len(range(len(self))[rows])
            return ArrowCells([column[rows] for column in self._columns[columns]], height)
        return ArrowCells([column.take(rows) for column in self._columns[columns]], len(rows))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        cells = np.empty(self.shape, dtype="T")
        for place, column in enumerate(self._columns):
            cells[:, place] = column.to_numpy()
        return cells

    def filled(self) -> tuple[Mask, Mask]:
        """Which rows hold anything, and which columns."""
        import pyarrow.compute

        rows = np.zeros(len(self), dtype=bool)
        columns = []
        for column in self._columns:
            is_filled = pyarrow.compute.binary_length(column).to_numpy() > 0
            rows |= is_filled
            columns.append(is_filled.any())
        return rows, np.array(columns)

    def distinct(self, column: int) -> tuple[list[str], Indices]:
        encoded = self._columns[column].dictionary_encode().combine_chunks()
        return encoded.dictionary.to_pylist(), encoded.indices.to_numpy().astype(np.intp)

    def equal(self, column: int, text: str) -> Mask:
        import pyarrow.compute

        return np.asarray(pyarrow.compute.equal(self._columns[column], text).to_numpy())

    def iso_times(self, column: int) -> tuple[Floats, bool] | None:
        """A column of ISO 8601 times as seconds since 1970, and whether they have a zone."""
        import pyarrow

        for zone in (None, "UTC"):
            kind = pyarrow.timestamp("ns", zone)
            cells = self._columns[column]
            with contextlib.suppress(pyarrow.ArrowInvalid):
                cells[:1].cast(kind)  # to fail at once
                return cells.cast(kind).cast(pyarrow.int64()).to_numpy() // 1000 / 1e6, bool(zone)
        return None

    def plain_numbers(self, column: int) -> Floats | None:
        """A column whose cells are all empty or numbers with a decimal point; else None."""
        import pyarrow
        import pyarrow.compute

        cells = self._columns[column]
        try:
            filled = pyarrow.compute.if_else(pyarrow.compute.equal(cells, ""), None, cells)
            return np.asarray(filled.cast(pyarrow.float64()).to_numpy())
        except pyarrow.ArrowInvalid:
            return None


def split_lines(data: bytes, start: int, separator: str, width: int) -> list[Any] | None:
    """Columns of text, if every line from `start` on is one row of `width` cells; else None."""
    import pyarrow
    import pyarrow.csv

    names = [str(place) for place in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pyarrow.BufferReader(pyarrow.py_buffer(data)[start:]),
            # Threads would each hold blocks of their own, to save a fraction of a second.
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=1 << 22),
            pyarrow.csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pyarrow.string())),
        )
    except ValueError:
        return None
    lines = data.count(b"\n", start) + (not data.endswith(b"\n"))
    return list(table.columns) if table.num_rows == lines else None


def release_memory() -> None:
    """Arrow keeps what it has freed, which NumPy cannot use."""
    if pyarrow := sys.modules.get("pyarrow"):
        pyarrow.default_memory_pool().release_unused()
