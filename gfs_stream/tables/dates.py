"""Dates and times in their many spellings."""

import contextlib
import functools
import itertools
import re
from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta
from typing import Any

from dateutil import parser

from gfs_stream.base.errors import InputError
from gfs_stream.base.notes import quoted

_NUMERIC_DATE = re.compile(
    r"(\d{1,4})([./-]) ?(\d{1,2})\2 ?(\d{1,4})(?!\d)[.,T_\s]*(.*)", re.DOTALL
)
_OPEN_ORDER = re.compile(r"\d\d?[./-]")
_ISO = re.compile(r"[1-9]\d{3}-\d\d-\d\d")
_OTHER_DATE = re.compile(
    r"\d{4}-\d\d$|\d\d?/\d{4}$|\d{8}[T ]\d|(?=.*\d\d)(?=.*[^\W\d_]{3}).*[\s/-]"
)
# Abbreviations with several meanings (CST, IST, BST) take their commonest in sensor data; an
# offset that is wrong for a whole file leaves its order as it is.
_ZONE_HOURS = {
    **{"UTC": 0, "GMT": 0, "Z": 0, "WET": 0, "WEST": 1, "BST": 1, "JST": 9, "AEST": 10, "AEDT": 11},
    **{"CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3},
    **{"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
}
_OTHER_MONTHS = (
    "janv janvier januar ene enero",
    "févr février februar febrero",
    "mars mär märz mrz marzo",
    "avr avril abr abril",
    "mai mayo",
    "juin juni junio",
    "juil juillet juli julio",
    "août ago agosto",
    "septembre septiembre",
    "octobre okt oktober octubre",
    "novembre noviembre",
    "déc décembre dez dezember dic diciembre",
)


class _Words(parser.parserinfo):
    MONTHS = [  # noqa: RUF012
        (*english, *others.split())  # type: ignore[misc]
        for english, others in zip(parser.parserinfo.MONTHS, _OTHER_MONTHS, strict=True)
    ]


_PARSER = parser.parser(_Words())


def looks_like_date(text: str) -> bool:
    return 5 <= len(text) < 80 and any(_parse(text, order) for order in ("dmy", "mdy", "ymd"))


def parse_dates(
    texts: Sequence[str], order: str | None, error: Callable[[int, str], InputError]
) -> list[datetime]:
    """Each text as a moment, in UTC if it has a zone. One order of day and month fits them all."""
    if _ISO.match(texts[0]):
        with contextlib.suppress(ValueError, OverflowError):
            quick = list(map(datetime.fromisoformat, texts))
            if len({moment.tzinfo is None for moment in quick}) == 1:
                return [moment.astimezone(UTC) for moment in quick] if quick[0].tzinfo else quick
    orders = (
        [order or "dmy", "dmy", "mdy", "ymd"] if any(map(_OPEN_ORDER.match, texts)) else ["dmy"]
    )
    # Each order is followed as far as it fits.
    parsed: dict[str, list[Any]] = {
        name: list(itertools.takewhile(bool, map(_parse, texts, itertools.repeat(name))))
        for name in dict.fromkeys(orders)
    }
    whole = {name: moments for name, moments in parsed.items() if len(moments) == len(texts)}
    if not whole:
        place = max(map(len, parsed.values()))
        raise error(place, f"{quoted(texts[place])} is not a date like the others")
    moments = next(iter(whole.values()))
    for place, moment in enumerate(moments):
        if (moment.tzinfo is None) != (moments[0].tzinfo is None):
            pair = f"{quoted(texts[0])} and {quoted(texts[place])}"
            raise error(place, f"only one of {pair} has a time zone: give all times one, or none")
    if order in whole or len(whole) == 1:
        return moments

    spans = {name: max(moments) - min(moments) for name, moments in whole.items()}
    if any(span <= spans.get("ymd", span / 2) for n, span in spans.items() if n != "ymd"):
        # 31/01/24 could be in 2031, but then the days of a month would be years apart.
        whole.pop("ymd", None)
    if "dmy" in whole and all(re.match(r"\d+\.", text) for text in texts):
        whole.pop("mdy", None)
    # Hourly times that run on into the next day one way leap by a month the other way.
    steady = {name: each for name, each in whole.items() if _runs_on(each)}
    if len(steady) == 1:
        whole = steady
    first, *rivals = whole.values()
    for place, moment in enumerate(first):
        if any(rival[place] != moment for rival in rivals):
            choices = " or ".join(f"--date-order {name}" for name in whole)
            raise error(place, f"{quoted(texts[place])} can be more than one date: pass {choices}")
    return first


def _runs_on(moments: list[datetime]) -> bool:
    days = sorted({moment.toordinal() for moment in moments})
    return len(moments) > 2 * len(days) and days[-1] - days[0] < 2 * len(days)


def _parse(text: str, order: str) -> datetime | None:
    if not text.isascii():
        text = re.sub("[年月]", "-", text).replace("日", " ")
    try:
        if found := _NUMERIC_DATE.match(text):
            clock = _clock(found[5])
            day = _day(found.group(1, 3, 4), "ymd" if len(found[1]) > 2 else order, clock.day - 1)
            moment = datetime.combine(day, clock.timetz())
        elif _OTHER_DATE.match(text):
            moment = _free_form(text, datetime(1, 1, 1))
        else:
            return None
        # The year 1 is the default: the text gave none.
        if moment.year < 1000:
            return None
        return moment.astimezone(UTC) if moment.tzinfo else moment
    except (ValueError, ArithmeticError):
        return None


@functools.lru_cache(maxsize=1 << 14)
def _day(numbers: tuple[str, ...], order: str, later: int) -> datetime:
    parts = dict(zip(order, numbers, strict=True))
    year = int(parts["y"])
    if len(parts["y"]) == 2:
        year += 2000 if year < 69 else 1900
    return datetime(year, int(parts["m"]), int(parts["d"])) + timedelta(days=later)


@functools.lru_cache(maxsize=1 << 17)
def _clock(text: str) -> datetime:
    """A time of day on 1 January 2000, or on the 2nd for 24:00."""
    text = re.sub(
        r"^(\d\d?)[.h](\d\d)(?:\.(\d\d))?\b", lambda t: ":".join(filter(None, t.groups())), text
    )
    if re.match(r"24(:|$)", text):
        return _clock("00" + text[2:]) + timedelta(days=1)
    with contextlib.suppress(ValueError):
        return datetime.fromisoformat(f"2000-01-01T{text or '00'}")
    moment = _free_form(text, datetime(2000, 1, 1))
    if moment.date() != datetime(2000, 1, 1).date():
        raise ValueError(text)
    return moment


def _free_form(text: str, default: datetime) -> datetime:
    def offset(name: str | None, seconds: int | None) -> int | None:
        if seconds is None and name is not None and name not in _ZONE_HOURS:
            raise ValueError(name)
        return 3600 * _ZONE_HOURS[name] if seconds is None and name is not None else seconds

    # dateutil reads UTC+1 as POSIX does, an hour behind.
    text = re.sub(r"(UTC|GMT)(?=[+-]\d)", "", text)
    return _PARSER.parse(text, default=default, tzinfos=offset)
