"""Campbell Scientific's TOA5: a line about the logger, then names, units and kinds of summary."""

import re
from dataclasses import replace

import numpy as np

from gfs_stream.history.layouts import read_body
from gfs_stream.history.series import Series
from gfs_stream.tables.delimited import read_delimited
from gfs_stream.tables.source import Source


def recognises(source: Source) -> bool:
    return re.match(r'"?TOA5\b', source.text) is not None


def read(source: Source) -> list[Series]:
    source.text = re.sub(".*", "", source.text, count=1)
    table = read_delimited(source)
    if len(table) < 3:
        raise source.error("the table has a header and no data")
    # The row of summaries has nothing under TIMESTAMP, and is gone if it has nothing at all.
    rows = np.delete(np.arange(len(table)), [1] if table.cells[2, 0] else [1, 2])
    body = table.take(rows).body(0, has_header=True)
    series = read_body(replace(body, units=tuple(table.row(1))))
    for each in series:
        # The temperature of the wiring panel, which thermocouples are measured against.
        if re.match(r"(?i)p(anel)?_?temp|panel_?t", each.id):
            each.quantity = "panel"
    return series
