"""What other systems export, where that is not an ordinary table.

Each module has a `SIGN`, by which the start of its files is known, and a function `read`.
"""

from gfs_stream.history.exports import hobo, home_assistant, ibutton, influx, json_series
from gfs_stream.history.layouts import read_any_layout
from gfs_stream.history.series import Series
from gfs_stream.tables.reading import read_table
from gfs_stream.tables.source import Source


def read_series(source: Source) -> list[Series]:
    if source.format == "SQLite":
        return home_assistant.read(source)
    if source.format == "JSON":
        return json_series.read(source)
    for export in (home_assistant, influx, hobo, ibutton):
        if export.SIGN.match(source.text[:20_000]):
            return list(export.read(source))
    return read_any_layout(read_table(source))
