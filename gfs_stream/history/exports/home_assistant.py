"""Home Assistant's history CSV and its recorder's database.

Both have a row for each change of the last days, and hourly means for the time before.
"""

import re
import sqlite3
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing
from typing import Any

import numpy as np
import orjson

from gfs_stream.history.columns import Keys
from gfs_stream.history.layouts import read_long
from gfs_stream.history.quantities import named_after_quantities, quantity_in
from gfs_stream.history.series import Series, Times
from gfs_stream.history.times import column_times
from gfs_stream.tables.delimited import read_delimited
from gfs_stream.tables.source import Source

SIGN = re.compile(r'"?entity_id"?([,;\t])"?state"?\1"?last_(changed|updated)')
_ENTITIES = "SELECT DISTINCT name FROM changes WHERE name LIKE 'sensor.%'"
_ATTRIBUTES = "SELECT DISTINCT about FROM changes WHERE name = ? AND about NOT NULL LIMIT 20"
_STATES = (
    "SELECT time, state, json_extract(about, '$.unit_of_measurement') FROM changes "
    "WHERE name = ? AND time NOT NULL ORDER BY time"
)
_SUMMARISED = (
    "SELECT id, statistic_id, unit_of_measurement FROM statistics_meta "
    "WHERE statistic_id LIKE 'sensor.%'"
)
# A meter has no mean, only its state.
_MEANS = (
    "SELECT {} time, coalesce(mean, state) FROM statistics "
    "WHERE metadata_id = ? AND time + 3600 <= ? ORDER BY time"
)


def read(source: Source) -> list[Series]:
    series = list(_read_database(source)) if source.format == "SQLite" else _read_csv(source)
    for each in series:
        each.holds = True
    named_after_quantities([e for e in series if not e.was_published()], lambda each: each.id)
    return series


def _read_csv(source: Source) -> list[Series]:
    table = read_delimited(source).body(0, has_header=True)
    series = read_long(table, column_times(table, 2), [1], Keys(0, None, None))
    # A zone or a counter has numbers too.
    return [each for each in series if each.id.startswith("sensor.")] or series


def _read_database(source: Source) -> Iterator[Series]:
    with source.blaming("the database cannot be read"), closing(_connect(source)) as database:
        schema = "SELECT m.name || '.' || c.name FROM sqlite_master m, pragma_table_info(m.name) c"
        known = {name for (name,) in database.execute(schema)}
        if "states.state" not in known:
            raise source.error(
                "this SQLite database is not Home Assistant's: export a table as CSV"
            )

        database.execute(_view_of_changes(known))
        firsts = {}
        abouts = defaultdict[str, dict[str, Any]](dict)
        for (name,) in database.execute(_ENTITIES).fetchall():
            for (text,) in database.execute(_ATTRIBUTES, [name]):
                abouts[name] |= orjson.loads(text)
            if rows := database.execute(_STATES, [name]).fetchall():
                firsts[name] = rows[0][0]
                for unit, own in _by_unit(rows).items():
                    yield from _series(source, name, own, unit, abouts[name])
        if "statistics.mean" in known:
            query = _MEANS.format(_seconds("statistics.start", known))
            for key, name, unit in database.execute(_SUMMARISED).fetchall():
                rows = database.execute(query, [key, firsts.get(name, np.inf)]).fetchall()
                yield from _series(source, name, rows, unit or "", abouts[name])


def _by_unit(rows: list[Any]) -> dict[str, list[Any]]:
    """Each state has a unit of its own. One with no value or no unit goes with its neighbours."""
    groups = defaultdict(list)
    units = [None if np.isnan(_number(state)) else unit for _, state, unit in rows]
    latest = next(filter(None, units), "")
    for (time, state, _), unit in zip(rows, units, strict=True):
        latest = unit or latest
        groups[str(latest)].append((time, state))
    return groups


def _view_of_changes(known: set[str]) -> str:
    """Older releases have the id and the attributes in each row, not in tables of their own."""
    name = "entity_id"
    about = "attributes"
    joins = ""
    if "states_meta.entity_id" in known:
        name = "states_meta.entity_id"
        joins = "JOIN states_meta USING (metadata_id)"
    if "states.attributes_id" in known:
        about = "shared_attrs"
        joins = f"{joins} LEFT JOIN state_attributes USING (attributes_id)"
    return (
        f"CREATE TEMP VIEW changes AS SELECT {name} name, {about} about, state, "
        f"{_seconds('states.last_updated', known)} time FROM states {joins}"
    )


def _seconds(column: str, known: set[str]) -> str:
    """Older releases have times as text."""
    if f"{column}_ts" in known:
        return f"round({column}_ts, 3)"
    return f"round((julianday({column}) - 2440587.5) * 86400, 3)"


def _series(
    source: Source, name: str, rows: list[Any], unit: str, about: dict[str, Any]
) -> Iterator[Series]:
    ticks, values = np.array([(t, _number(state)) for t, state in rows]).reshape(-1, 2).T.copy()
    if not np.isnan(values).all():
        kind = str(about.get("device_class") or "")
        # These attributes stay when a user renames one of the daemon's entities.
        is_ours = "gfs_stream" in about or about.keys() >= {"std", "state_class"}
        times = Times(ticks, "dates in UTC")
        yield Series(
            source.name, name, times, values, quantity_in(kind) or kind, unit, is_ours=is_ours
        )


def _connect(source: Source) -> sqlite3.Connection:
    if source.path is None:
        database = sqlite3.connect(":memory:")
        # Bytes 18 and 19 ask for a write-ahead log, which memory cannot have.
        database.deserialize(source.data[:18] + b"\x01\x01" + source.data[20:])
        return database
    # A running recorder has its newest rows in the log. With none, leave no new file beside it.
    is_live = source.path.with_name(f"{source.path.name}-wal").exists()
    return sqlite3.connect(
        f"{source.path.resolve().as_uri()}?{'mode=ro' if is_live else 'immutable=1'}", uri=True
    )


def _number(state: Any) -> float:
    try:
        return float(state)
    except (TypeError, ValueError):
        return np.nan
