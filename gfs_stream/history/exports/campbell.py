"""Campbell Scientific's TOA5: a line about the logger, then names, units and kinds of summary."""

import re
from dataclasses import replace

from gfs_stream.history.layouts import read_body
from gfs_stream.history.series import Series
from gfs_stream.tables.delimited import read_delimited
from gfs_stream.tables.source import Source


def recognises(source: Source) -> bool:
    return re.match(r'"?TOA5\b', source.text) is not None


def read(source: Source) -> list[Series]:
    lines = source.text.split("\n", 4)
    if len(lines) < 5:
        raise source.error("the table has a header and no data")
    # Blank lines keep the numbering.
    source.text = "\n".join(["", lines[1], lines[2], "", lines[4]])
    del lines
    table = read_delimited(source)
    units = table.row(1) if len(table) > 1 and table.lines[1] == 3 else []
    rows = table.lines != 3
    series = read_body(
        replace(table.take(rows.nonzero()[0]).body(0, has_header=True), units=tuple(units))
    )
    for each in series:
        # The temperature of the wiring panel, which thermocouples are measured against.
        if re.match(r"(?i)p(anel)?_?temp|panel_?t", each.id):
            each.quantity = "panel"
    return series
