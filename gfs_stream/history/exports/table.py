"""Any table in text, a workbook or Parquet."""

from gfs_stream.base.roles import HEADERS
from gfs_stream.history.layouts import read_any_layout
from gfs_stream.history.series import Series
from gfs_stream.tables.reading import TABLE_FORMATS, read_table
from gfs_stream.tables.source import Source


def recognises(source: Source) -> bool:
    return source.format in TABLE_FORMATS


def read(source: Source) -> list[Series]:
    return read_any_layout(read_table(source, HEADERS))
