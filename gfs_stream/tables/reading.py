"""The table in a file: text, a workbook or Parquet."""

import contextlib
import io
import re
from dataclasses import replace
from typing import Any

import numpy as np

from gfs_stream.base.limits import check_cells, check_columns
from gfs_stream.base.notes import listed, quoted
from gfs_stream.tables.arrow_cells import ArrowCells
from gfs_stream.tables.delimited import read_delimited
from gfs_stream.tables.signatures import TEXT
from gfs_stream.tables.source import Source
from gfs_stream.tables.table import Table, cell_text, looks_numeric


def read_table(
    source: Source,
) -> Table:
    """The table in a file of any tabular format."""
    if source.format == TEXT:
        return read_delimited(source)
    if source.format == "workbook":
        return _read_workbook(source)
    if source.format == "Parquet":
        return _read_parquet(source)
    raise source.error(f"its format, {source.format}, is not read here: convert it to CSV")


def _read_workbook(source: Source) -> Table:
    calamine = source.needs("python_calamine", "excel")
    with source.blaming("the workbook cannot be read"):
        _check_extent(source)
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(source.data))
        sheet = _choose_sheet(source, book)
        check_cells(source.name, sheet.total_height * sheet.total_width)
        values = sheet.to_python(skip_empty_area=False)
    rows = ((number, list(map(cell_text, row))) for number, row in enumerate(values, 1))
    texts = (value.strip() for row in values for value in row if isinstance(value, str))
    table = Table.from_rows(source, rows, unit="row")
    return replace(table, typed_as_text=frozenset(filter(looks_numeric, texts)))


def _check_extent(source: Source) -> None:
    """Calamine allocates a sheet's whole rectangle, and aborts the process if it cannot."""
    if not source.data.startswith(b"PK"):
        return
    archive = source.archive()
    for name in filter(re.compile(r"worksheets/.*\.xml$").search, archive.namelist()):
        height = 0
        last = b""
        for cell in re.finditer(rb' r="([A-Z]{1,7})(\d{1,12})"[^>/]*>', archive.read(name)):
            height = max(height, int(cell[2]))
            last = max(last, cell[1].rjust(7, b"@"))
        width = sum((letter - 64) * 26**power for power, letter in enumerate(reversed(last)))
        check_cells(source.name, height * width)


def _choose_sheet(source: Source, book: Any) -> Any:
    wanted = (source.options.sheet or "").casefold()
    for name in book.sheet_names:
        if name.casefold() == wanted:
            return book.get_sheet_by_name(name)
    visible = [sheet.name for sheet in book.sheets_metadata if "Hidden" not in str(sheet.visible)]
    filled = [sheet for sheet in map(book.get_sheet_by_name, visible) if sheet.height]
    if not filled:
        raise source.error("the workbook is empty")
    # A cover sheet or a note is a single row or column.
    filled = [sheet for sheet in filled if min(sheet.height, sheet.width) > 1] or filled
    if len(filled) > 1:
        names = listed([sheet.name for sheet in filled], 12)
        raise source.error(f"choose one of the sheets {names} with --sheet")
    if wanted or len(book.sheet_names) > 1:
        source.note(f"read the sheet {quoted(filled[0].name)}, the only one with a table")
    return filled[0]


def _read_parquet(source: Source) -> Table:
    parquet = source.needs("pyarrow.parquet", "parquet")
    import pyarrow

    with source.blaming("the Parquet file cannot be read"):
        file = parquet.ParquetFile(pyarrow.BufferReader(source.data))
        check_columns(source.name, file.metadata.num_columns)
        check_cells(source.name, file.metadata.num_rows * file.metadata.num_columns)
        names = [name.strip() for name in file.schema_arrow.names]
        cells = ArrowCells.below([names], list(map(_as_text, file.read().columns)))
        lines = np.arange(len(cells))
        return Table.from_arrow(source, cells, lines, np.full_like(lines, len(names)), None, "row")


def _as_text(column: Any) -> Any:
    import pyarrow
    import pyarrow.compute

    if pyarrow.types.is_floating(column.type):
        # NaN is how a data frame leaves a cell empty, and Arrow prints long ids as 1e+10.
        column = pyarrow.compute.if_else(pyarrow.compute.is_nan(column), None, column)
        with contextlib.suppress(pyarrow.ArrowInvalid):
            column = column.cast(pyarrow.int64())
    try:
        return column.cast(pyarrow.string()).fill_null("")
    except (pyarrow.ArrowInvalid, pyarrow.ArrowNotImplementedError):
        return pyarrow.chunked_array([map(cell_text, column.to_pylist())], pyarrow.string())
