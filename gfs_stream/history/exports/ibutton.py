"""An iButton's mission, as OneWireViewer saves it: its settings, then `Date/Time,Unit,Value`."""

import re

from gfs_stream.history.layouts import read_body
from gfs_stream.history.series import Series
from gfs_stream.tables.delimited import read_delimited
from gfs_stream.tables.source import Source

_HEADER = re.compile(r'(?mi)^[" ]*Date/Time[" ]*[,;\t][" ]*Unit[" ]*[,;\t][" ]*Value')


def recognises(source: Source) -> bool:
    return "1-Wire/iButton" in source.text[:200] and _HEADER.search(source.text) is not None


def read(source: Source) -> list[Series]:
    settings = _HEADER.split(source.text, maxsplit=1)[0]
    # With a decimal comma, 21,5 is written without quotes.
    rows = re.sub(r"(?m)(,[^\d,\n]+, ?-?\d+),(\d+),*$", r"\1.\2", source.text[len(settings) :])
    source.text = "\n" * settings.count("\n") + rows
    series = read_body(read_delimited(source).body(0, has_header=True))
    if serial := re.search(r"Registration Number: *(\w+)", settings):
        for each in series:
            each.id = serial[1]
    return series
