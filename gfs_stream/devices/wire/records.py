"""The readings in a message of another system: whose each is, its time and its unit."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, NamedTuple

from gfs_stream.devices.wire.paths import find, first

ITS_KEY = "$key"
_BAD = ("false", "0", "bad", "uncertain", "invalid", "error", "no")
_LATEST = 1e11  # seconds; a later time is in a smaller unit


@dataclass(frozen=True, kw_only=True)
class Layout:
    """Where in a message its readings are, and what goes with each."""

    reading_path: tuple[str, ...] = ("value",)
    each: str | None = None
    id_path: str | None = None
    time_path: str | None = None
    unit_path: str | None = None
    valid_path: str | None = None


class Record(NamedTuple):
    """Of its `names`, the first that is a node counts; a new node takes the first.

    `probe` is the sensor's own name where several may share the others: a serial number, say, or ""
    if it has none. `others` is a digest of the message's other values, from a bridge that repeats
    them all every time.
    """

    names: tuple[str, ...]
    value: Any
    time: float | None = None
    unit: str | None = None
    probe: str | None = None
    others: int | None = None


def by_paths(table: Layout, topic_id: str, content: Any) -> Iterator[Record]:
    """What the table's keys describe. A record's id, time and unit may be its message's."""
    for key, item in _items(table, content):
        if isinstance(item, dict | list):
            values = next(filter(None, (find(item, path) for path in table.reading_path)), [])
        else:
            values = [item]
        if not values:
            continue
        places = item, content
        names = (key,) if table.id_path == ITS_KEY else names_in(table, topic_id, *places)
        if (valid := first(places, table.valid_path)) is not None and str(valid).lower() in _BAD:
            values = [None]
        time, unit = seconds_of(first(places, table.time_path)), first(places, table.unit_path)
        for value in values:
            yield Record(names, value, time, unit if isinstance(unit, str) else None)


def names_in(table: Layout, topic_id: str, *places: Any) -> tuple[str, ...]:
    return as_names(first(places, table.id_path), topic_id)


def as_names(*values: Any) -> tuple[str, ...]:
    """A sender that writes the id 7 as a number still means "7"."""
    return tuple(str(value) for value in values if type(value) in (str, int) and value != "")


def seconds_of(stamp: Any) -> float | None:
    """Since 1970, from ISO 8601 or from seconds, milli-, micro- or nanoseconds."""
    if type(stamp) not in (str, int, float):
        return None
    try:
        seconds = float(stamp)
    except OverflowError:
        return None
    except ValueError:
        try:
            moment = datetime.fromisoformat(stamp)
        except ValueError:
            return None
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    if not math.isfinite(seconds):
        return None
    while abs(seconds) > _LATEST:
        seconds /= 1000
    return seconds


def _items(table: Layout, content: Any) -> Iterator[tuple[str, Any]]:
    """Each record, and its key if it has one."""
    if table.each is None and not (table.id_path or table.time_path):
        yield "", content
        return
    for found in find(content, table.each or "$"):
        if table.id_path == ITS_KEY:
            yield from found.items() if isinstance(found, dict) else ()
        else:
            yield from (("", item) for item in (found if isinstance(found, list) else [found]))
