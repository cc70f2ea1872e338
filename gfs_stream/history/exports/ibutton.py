"""An iButton's mission, as OneWireViewer saves it: its settings, then `Date/Time,Unit,Value`."""

import re

from gfs_stream.history.layouts import read_body
from gfs_stream.history.series import Series
from gfs_stream.tables.delimited import read_delimited
from gfs_stream.tables.source import Source

_HEADER = r'^[" ]*Date/Time[" ]*[,;\t][" ]*Unit[" ]*[,;\t][" ]*Value'
SIGN = re.compile(f"(?ims).{{,200}}1-Wire/iButton.*?(?={_HEADER})")


def read(source: Source) -> list[Series]:
    settings = SIGN.findall(source.text[:20_000])[0]
    # With a decimal comma, 21,5 is written without quotes.
    rows = re.sub(r"(?m)(,[^\d,\n]+, ?-?\d+),(\d+),*$", r"\1.\2", source.text[len(settings) :])
    source.text = "\n" * settings.count("\n") + rows
    series = read_body(read_delimited(source).body(0, has_header=True))
    if serial := re.search(r"Registration Number: *(\w+)", settings):
        for each in series:
            each.id = serial[1]
    return series
