"""HOBOware's CSV, whose columns are named like `Temp, °C (LGR S/N: 1, SEN S/N: 2, LBL: pond)`."""

import math
import re
from collections import Counter
from dataclasses import replace

from gfs_stream.base.errors import InputError
from gfs_stream.history.layouts import read_wide
from gfs_stream.history.quantities import quantity_in
from gfs_stream.history.series import Series, Times
from gfs_stream.history.times import table_times
from gfs_stream.tables.delimited import read_delimited
from gfs_stream.tables.source import Source
from gfs_stream.tables.table import Table

_MARK = "LGR S/N: "
SIGN = re.compile(f"(?s:.{{,2000}}){_MARK}")
_COLUMN = re.compile(
    r"(.+?), ([^(\uff08]*?) ?[(\uff08]"  # East Asian keyboards type full-width brackets
    r"LGR S/N: (\w+)(?:, SEN S/N: ([\w-]+))?(?:, LBL: (.*))?[)\uff09]"
)


def read(source: Source) -> list[Series]:
    table = read_delimited(source)
    start = next((row for row in range(len(table)) if _MARK in "".join(table.row(row))), 0)
    table = table.body(start, has_header=True)
    times = _times(table)
    # The columns without a unit are events, such as "Coupler Attached".
    found = {name: parts for name in table.header if (parts := _COLUMN.fullmatch(name))}
    series = read_wide(table, times, [at for at, name in enumerate(table.header) if name in found])
    for each in series:
        what, each.unit, logger, sensor, label = found[each.id].groups()
        each.quantity = quantity_in(what) or what
        each.id = label or sensor or logger
        each.is_nameless = not label
    # The channels of one logger may share its serial number.
    twins = Counter((each.id, each.quantity) for each in series)
    seen = Counter[str]()
    kinds = Counter(each.quantity for each in series)
    for each in series:
        each.is_nameless &= kinds[each.quantity] == 1
        if twins[each.id, each.quantity] > 1:
            seen[each.id] += 1
            each.id += f"-{seen[each.id]}"
    return series


def _times(table: Table) -> Times:
    source = table.source
    try:
        times = table_times(table)[1]
    except InputError:
        if source.options.date_order:
            raise
        source.options = replace(source.options, date_order="mdy")
        source.note("took the dates for month first, as HOBOware writes them (see --date-order)")
        times = table_times(table)[1]
    if times is None:
        raise table.lacks("the time", "name it with --column time=NAME")
    # The logger keeps the offset that it was started with, all year.
    zone = re.search(r"GMT ?([-+]\d\d):(\d\d)", " ".join(table.header))
    if zone is None or times.kind != "local dates":
        return times
    offset = math.copysign(3600 * abs(hours := float(zone[1])) + 60 * int(zone[2]), hours)
    return Times(times.ticks - offset, "dates in UTC")
