"""Workbooks and Parquet files as tables. Each needs an optional package."""

import importlib
import io
import re
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from gfs_stream.base.limits import check_cells
from gfs_stream.base.notes import listed, quoted
from gfs_stream.tables.delimited import read_delimited
from gfs_stream.tables.source import Source
from gfs_stream.tables.table import Row, Table, cell_text, looks_numeric


def read_table(source: Source) -> Table:
    """The table in a file of any tabular format."""
    if source.format == "table":
        return read_delimited(source)
    if source.format == "workbook":
        return _read_workbook(source)
    if source.format == "parquet":
        return _read_parquet(source)
    raise source.error(f"expected a table (CSV, Excel or Parquet), found {source.format.upper()}")


def _optional(source: Source, module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise source.error(f"to read this file, run: pip install 'gfs-stream[{extra}]'") from None


def _read_workbook(source: Source) -> Table:
    calamine = _optional(source, "python_calamine", "excel")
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
    with zipfile.ZipFile(io.BytesIO(source.data)) as archive:
        for name in filter(re.compile(r"worksheets/.*\.xml$").search, archive.namelist()):
            height, last = 0, b""
            filled_cells = re.finditer(rb' r="([A-Z]{1,7})(\d{1,12})"[^>/]*>', archive.read(name))
            for letters, number in (cell.groups() for cell in filled_cells):
                height, last = max(height, int(number)), max(last, letters.rjust(7, b"@"))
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
    parquet = _optional(source, "pyarrow.parquet", "parquet")
    import pyarrow

    def texts(column: Any) -> list[str]:
        # Arrow prints nanoseconds and single floats well, but long ids in doubles as 1e+10.
        if column.type != pyarrow.float64() and not pyarrow.types.is_nested(column.type):
            is_bytes = "binary" in str(column.type)
            column = column if is_bytes else column.cast(pyarrow.string())
        values = column.to_pylist()
        return [
            cell_text(value.decode(errors="replace") if isinstance(value, bytes) else value)
            if value == value  # NaN is how a data frame leaves a cell empty
            else ""
            for value in values
        ]

    def rows(file: Any) -> Iterator[Row]:
        names = [name.strip() for name in file.schema_arrow.names]
        yield 0, names
        batches = file.iter_batches(batch_size=max(1, 1_000_000 // max(1, len(names))))
        cells = (row for batch in batches for row in zip(*map(texts, batch.columns), strict=True))
        yield from enumerate(map(list, cells), 1)

    with source.blaming("the Parquet file cannot be read"):
        file = parquet.ParquetFile(pyarrow.BufferReader(source.data))
        check_cells(source.name, file.metadata.num_rows * file.metadata.num_columns)
        return Table.from_rows(source, rows(file), unit="row")
