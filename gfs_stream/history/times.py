"""Which columns of a table hold the time, and what their texts mean."""

import re
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from itertools import islice
from typing import Any

import numpy as np

from gfs_stream.base.arrays import Floats, Indices
from gfs_stream.base.errors import InputError
from gfs_stream.base.notes import quoted
from gfs_stream.base.roles import TIME, VALUE, Role, plain
from gfs_stream.history.series import DAY, Times
from gfs_stream.tables.arrow_cells import ArrowCells
from gfs_stream.tables.dates import looks_like_date, parse_dates
from gfs_stream.tables.source import Source
from gfs_stream.tables.table import Table, encoded, looks_numeric

_PARTS = (
    Role("year", "year|yr|yyyy|annee|jahr"),
    Role("month", "month|mo|mois|monat"),
    Role("day", "day|dy|jour|tag"),
    Role("hour", "hour|hr|stunde"),
    Role("minute", "minute"),
)
_CLOCK = re.compile(r"\d\d?([:h]|\.\d\d\.)\d\d")
_AFTER_CLOCK = re.compile(r"[AaPp][Mm]|\+\d\d:?\d\d")
_DIGITS_OF_DAY = r"(19|20)\d\d[01]\d[0-3]\d"
# An epoch time, 20250314, or a spreadsheet's count of days before a time of day.
_STAMP = re.compile(rf"(1[4-9]\d{{8}}(\d{{3}})*(\.\d+)?|{_DIGITS_OF_DAY}) |[34]\d{{4}} \d+:")
_STEP = re.compile(r"[-+]?\d*[.,]?\d+([eE][-+]?\d{1,3})?")
_COMPACT_DATE = re.compile(
    r"((?:18|19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)([0-2]\d)?([0-5]\d)?([0-5]\d)?"
)
_SERIAL_1970 = 25_569
_EPOCH_RANGE = 3e8, 4.2e9  # 1979 to 2103; a counter or a logger's uptime stays below it


def is_unnamed(name: str) -> bool:
    """A column with no name, or with one that a data frame made up."""
    return re.fullmatch(r"|Unnamed: \d+|__index_level_\d+__|index", name) is not None


def table_times(table: Table) -> tuple[list[int], Times | None]:
    """The columns that tell the time, and each row's time; None if there is none."""
    columns, template = _time_columns(table)
    if not columns:
        return [], None
    if template == "{}":
        times = column_times(table, columns[0])
    else:
        parts = (map(_bare_day, table.texts(column)) for column in columns)
        times = read_times(table.source, *encoded(map(template.format, *parts)), table.error)
    others = [at for at in table.columns(TIME) if at not in columns]
    return columns + [at for at in others if _tells_time(table, at, times.ticks)], times


def column_times(table: Table, column: int) -> Times:
    if isinstance(table.cells, ArrowCells) and (parsed := table.cells.iso_times(column)):
        return Times(parsed[0], "dates in UTC" if parsed[1] else "local dates")
    is_dated = any(re.match("dat[eu]", plain(name)) for name in table.header)
    return read_times(table.source, *table.distinct(column), table.error, is_dated)


def _bare_day(text: str) -> str:
    """A day as a workbook or a spreadsheet's count gives it, so that a time of day can follow."""
    if re.fullmatch(r"[34]\d{4}", text):
        return str(np.datetime64(int(text) - _SERIAL_1970, "D"))
    return text.removesuffix("T00:00:00")


def _time_columns(table: Table) -> tuple[list[int], str]:
    """The columns that make up the time, and a template that joins them."""
    first_row = table.row(0)
    named = table.columns(TIME)
    parts: list[Any] = [*(_whole_column(table, part) for part in _PARTS), None]
    if not table.chosen(TIME):
        if (count := parts.index(None)) > 1:
            return parts[:count], ("{}-{}-1", "{}-{}-{}", "{}-{}-{} {}:00", "{}-{}-{} {}:{:0>2}")[
                count - 2
            ]
        # A date wins over a counter, whatever their columns are called.
        dates = (at for at in (*named, *range(table.width)) if looks_like_date(first_row[at]))
        if dated := list(islice(dates, 1)):
            named = dated + named
        else:
            # Among readings, `day` is a sensor.
            named = [
                at for at in named if at == 0 or _is_whole(table, at) or _is_plainly_time(table, at)
            ]
    counters = ("t",) if table.columns(VALUE) else ("t", "id")
    if not named and (is_unnamed(table.header[0]) or plain(table.header[0]) in counters):
        named = [0]
    named = named or [at for at in range(3) if _STAMP.match(" ".join(first_row[at : at + 2]))]
    if named and not re.search(r"\d:\d", text := _bare_day(first_row[day := named[0]])):
        if re.match(rf"{_DIGITS_OF_DAY} \d{{6}} ", " ".join(first_row[day:])):
            return [day, day + 1], "{}{:0>6}"
        is_date = looks_like_date(f"{text} 0:00")
        # A time of day is named so, or else stands beside its date. PM may stand apart too.
        cells = [*first_row, "", ""]
        for at in named[1:] + ([day + 1, day - 1] if is_date else []):
            if at != day and _CLOCK.match(cells[at]):
                is_split = _AFTER_CLOCK.fullmatch(cells[at + 1])
                return ([day, at, at + 1], "{} {} {}") if is_split else ([day, at], "{} {}")
        if is_date and parts[3] not in (None, day):
            return [day, parts[3]], "{} {}:00"
    return named[:1], "{}"


def _is_plainly_time(table: Table, column: int) -> bool:
    return TIME.patterns[0].fullmatch(plain(table.header[column])) is not None or not any(
        re.fullmatch(r"-?\d{1,6}[.,]\d+", cell) for cell in table.sample(column)
    )


def _is_whole(table: Table, column: int) -> bool:
    return all(map(str.isdecimal, table.sample(column)))


def _whole_column(table: Table, role: Role) -> int | None:
    return next((at for at in table.columns(role) if _is_whole(table, at)), None)


def _tells_time(table: Table, column: int, ticks: Floats) -> bool:
    """Whether a column named like a time runs with the clock, or is a sensor called `day`."""
    cells = table.sample(column)
    if np.isnan(_numbers(cells)).any():
        return not any(map(looks_numeric, cells))
    if not (cells and _is_plainly_time(table, column)):
        return False
    texts, codes = table.distinct(column)
    ordered = _numbers(texts)[codes[np.argsort(ticks, kind="stable")]]
    # An hour or a day of the month starts again.
    is_back = (ordered[1:] < ordered[:-1]) & (ordered[1:] > 1)
    return bool(is_back.sum() <= 0.02 * ordered.size)


def _numbers(texts: Sequence[str]) -> Floats:
    return np.array([float(t.replace(",", ".")) if _STEP.fullmatch(t) else np.nan for t in texts])


def read_times(
    source: Source,
    texts: Sequence[str],
    codes: Indices,
    row_error: Callable[[int, str], InputError],
    is_dated: bool = False,
) -> Times:
    """The time of each row, whose text is `texts[code]`. `is_dated` allows a spreadsheet's days."""

    def error(place: int, text: str) -> InputError:
        return row_error(int(np.argmax(codes == place)), text)

    if "" in texts:
        raise error(texts.index(""), "the time is missing")
    if (
        len(texts[0]) >= 8
        and all(map(_COMPACT_DATE.fullmatch, texts))
        and len(set(map(len, texts))) == 1
    ):
        texts = [_spelt_out(text) for text in texts]
    if any(map(looks_like_date, texts[:100])):
        moments = parse_dates(texts, source.options.date_order, error)
        zero = datetime(1970, 1, 1, tzinfo=moments[0].tzinfo and UTC)
        ticks = np.array([(moment - zero).total_seconds() for moment in moments])
        return Times(ticks[codes], "dates in UTC" if zero.tzinfo else "local dates")
    if not looks_numeric(texts[0]):
        source.note(f"{quoted(texts[0])} is not a date, so kept the times in file order")
        return Times(codes.astype(float), "words", dict(enumerate(texts)))

    numbers = _numbers(texts)
    for place in np.flatnonzero(~(abs(numbers) < 1e30)).tolist():
        raise error(place, f"the time {quoted(texts[place])} is not a number like the others")
    # Nothing else has times that are fractions with so many digits.
    is_dated = is_dated or any(re.search(r"[.,]\d{4}[1-9]", text) for text in texts[:100])
    if is_dated and (np.abs(numbers - 50_000) < 30_000).all():
        source.note(f"took {texts[0]} for a spreadsheet's count of days")
        return Times(np.round((numbers - _SERIAL_1970) * DAY)[codes], "local dates")
    # Each time has its own unit, since a log's may change with the firmware.
    seconds = numbers / 1000.0 ** np.clip((np.log10(np.maximum(numbers, 1)) - 8) // 3, 0, 3)
    is_epoch = (seconds > _EPOCH_RANGE[0]) & (seconds < _EPOCH_RANGE[1])
    # Any others are from a clock that was not set, unless a counter has run up to the range.
    if is_epoch.mean() > 0.5 and not (abs(seconds - 2.5e8) < 5e7).any():
        source.note(f"took {quoted(texts[is_epoch.argmax()])} for a time since 1970")
        return Times(seconds.clip(0, 1e11).round(6)[codes], "dates in UTC")
    source.note(f"the times are numbers, such as {quoted(texts[0])}, not dates")
    return Times(numbers[codes], "numbers", dict(zip(numbers.tolist(), texts, strict=True)))


def _spelt_out(compact: str) -> str:
    """2025031400 as a date. As an epoch time it would be in 2034."""
    digits = compact.ljust(14, "0")
    return "{}-{}-{} {}:{}:{}".format(digits[:4], *re.findall("..", digits[4:]))


def labels(like: Times, ticks: Floats) -> list[str]:
    """ISO 8601 for dates, and otherwise the file's own text."""
    if like.kind in ("numbers", "words"):
        return [like.spellings.get(tick) or f"{tick:.15g}" for tick in ticks.tolist()]
    moments = (ticks * 1e6).round().astype(np.int64).astype("M8[us]")
    if like.kind == "local dates" and not (ticks % DAY).any():
        return list(map(str, moments.astype("M8[D]").tolist()))
    zone = "+00:00" if like.kind == "dates in UTC" else ""
    return [moment.isoformat() + zone for moment in moments.tolist()]
