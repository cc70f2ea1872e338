"""Which columns of a table of readings hold the time, and the order of its rows."""

import re
from collections.abc import Iterable, Sequence
from datetime import datetime, time, timedelta
from decimal import Decimal
from typing import Any

import numpy as np

from gfs_stream.base.arrays import Indices
from gfs_stream.base.errors import InputError
from gfs_stream.base.notes import quoted
from gfs_stream.tables.dates import looks_like_date, parse_dates
from gfs_stream.tables.roles import chosen_columns, plain
from gfs_stream.tables.table import Table, looks_numeric

_CLOCK = re.compile(r"\d\d?[:h]\d\d")
_STEP = re.compile(r"[-+]?\d*[.,]?\d+([eE][-+]?\d{1,3})?")
_SERIAL_ZERO = datetime(1899, 12, 30)
_PARTS = ("year", "month", "day", "hour", "minute")


def is_unnamed(name: str) -> bool:
    """A column with no name, or with one that a data frame made up."""
    return re.fullmatch(r"|Unnamed: \d+|__index_level_\d+__|index", name) is not None


def time_texts(table: Table) -> tuple[list[int], Iterable[str] | None]:
    """The columns that tell the time, and each row's time as one text; None if there is none."""
    first_row = table.row(0)
    named = table.columns("time")
    if not chosen_columns(table.header, "time", table.source.options):
        parts = [table.column(part) for part in _PARTS]
        known = [part for part in parts[: [*parts, None].index(None)] if part is not None]
        if len(known) > 1:
            return list(dict.fromkeys([*known, *named])), map(_from_parts, *map(table.texts, known))
        # A date wins over a counter, whatever their columns are called.
        others = (column for column in range(table.width) if column not in named)
        dated = next((at for at in (*named, *others) if looks_like_date(first_row[at])), None)
        if dated is not None:
            named = [dated, *(column for column in named if column != dated)]
    counters = ("t",) if table.columns("value") else ("t", "id")
    if not named and (is_unnamed(table.header[0]) or plain(table.header[0]) in counters):
        named = [0]
    if not named:
        return [], None

    texts: Iterable[str] = table.texts(named[0])
    if not re.search(r"\d:\d", first_row[named[0]].replace("T00:00:00", "")):
        days = (text.removesuffix("T00:00:00") for text in texts)
        clocks = [column for column in named[1:] if _CLOCK.match(first_row[column])]
        if clocks:
            return named, map("{} {}".format, days, table.texts(clocks[0]))
        if (hour := table.column("hour")) not in (None, named[0]) and hour is not None:
            return list(dict.fromkeys([*named, hour])), map(
                "{} {}:00".format, days, table.texts(hour)
            )
    return named, texts


def _from_parts(year: str, month: str, day: str = "1", hour: str = "0", minute: str = "0") -> str:
    return f"{year}-{month}-{day} {hour}:{minute:0>2}"


def order_times(
    table: Table, texts: Iterable[str], rows: Sequence[int], row_per_time: bool = False
) -> tuple[list[str], Indices]:
    """The distinct times, oldest first, and each text's place among them.

    `rows` gives the row of the table that each text came from.
    """
    seen: dict[str, int] = {}
    codes = np.fromiter((seen.setdefault(text, len(seen)) for text in texts), np.intp)
    distinct = list(seen)

    def error(place: int, text: str) -> InputError:
        return table.error(rows[int(np.argmax(codes == place))], text)

    if "" in seen:
        raise error(seen[""], "the time is missing")
    keys: Sequence[Any]
    if any(map(looks_like_date, distinct[:100])):
        keys = parse_dates(distinct, table.source.options.date_order, error)
        labels = _iso_labels(keys)
    elif looks_numeric(distinct[0]):
        for place, text in enumerate(distinct):
            if not _STEP.fullmatch(text):
                raise error(place, f"the time {quoted(text)} is not a number like the others")
        keys, labels = [Decimal(text.replace(",", ".")) for text in distinct], distinct
        is_date_column = any(re.match("dat[eu]", plain(name)) for name in table.header)
        if is_date_column and all(20_000 < key < 80_000 for key in keys):
            keys = [_SERIAL_ZERO + timedelta(seconds=round(key * 86_400)) for key in keys]
            labels = _iso_labels(keys)
            table.source.note(f"took {distinct[0]} for a spreadsheet's way to write {labels[0]}")
        else:
            table.source.note(f"the times are numbers, such as {quoted(distinct[0])}, not dates")
    else:
        keys, labels = range(len(distinct)), distinct
        table.source.note(f"{quoted(distinct[0])} is not a date, so kept the times in file order")
        if row_per_time:
            # A time of day comes round again without being a repeat.
            return [distinct[code] for code in codes], np.arange(codes.size)

    label_of: dict[Any, str] = dict(zip(keys, labels, strict=True))
    ordered = sorted(label_of)
    if ordered != list(label_of):
        table.source.note("sorted the readings by time")
    place_of = {key: place for place, key in enumerate(ordered)}
    return [label_of[key] for key in ordered], np.array([place_of[key] for key in keys])[codes]


def _iso_labels(moments: Sequence[datetime]) -> list[str]:
    if all(moment.tzinfo is None and moment.time() == time() for moment in moments):
        return [moment.date().isoformat() for moment in moments]
    return [moment.isoformat() for moment in moments]
