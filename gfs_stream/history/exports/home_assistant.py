"""Home Assistant's history CSV and its recorder's database. Both have a row only for a change."""

import re
import sqlite3
from collections.abc import Iterator
from contextlib import closing

import numpy as np
import orjson

from gfs_stream.base.notes import listed
from gfs_stream.history.layouts import rows_by
from gfs_stream.history.quantities import named_after_quantities, quantity_in
from gfs_stream.history.series import Series, Times
from gfs_stream.history.times import column_times
from gfs_stream.tables.delimited import read_delimited
from gfs_stream.tables.numbers import missing_codes, not_a_number, try_numbers
from gfs_stream.tables.source import Source

_HEADER = re.compile(r'"?entity_id"?([,;\t])"?state"?\1"?last_(changed|updated)')
# Releases before 2023.4 have the id in each row, and those before 2023.2 the time as text.
_ENTITIES = "SELECT entity_id, metadata_id FROM states_meta WHERE entity_id LIKE 'sensor.%'"
_OLD_ENTITIES = "SELECT DISTINCT entity_id, entity_id FROM states WHERE entity_id LIKE 'sensor.%'"
_OLD_TIME = "(julianday(last_updated) - 2440587.5) * 86400"


def recognises(source: Source) -> bool:
    return source.format == "SQLite" or _HEADER.match(source.text) is not None


def read(source: Source) -> list[Series]:
    series = list(_read_database(source) if source.format == "SQLite" else _read_csv(source))
    named_after_quantities(series, [each.id for each in series])
    return series


def _read_csv(source: Source) -> Iterator[Series]:
    table = read_delimited(source).body(0, has_header=True)
    times = column_times(table, 2)
    values, unreadable, _ = try_numbers(table, [1])
    groups = {table.cells[rows[0], 0]: rows for rows in rows_by(table, [0])}
    has_sensors, others = any(name.startswith("sensor.") for name in groups), []
    for name, rows in groups.items():
        numbers, faults = values[rows, 0], rows[unreadable[rows, 0]]
        if faults.size >= (~np.isnan(numbers)).sum() or (
            has_sensors and not name.startswith("sensor.")
        ):
            others.append(name)
        elif faults.size:
            raise not_a_number(table, faults[0], 1)
        else:
            yield Series(source.name, name, times.take(rows), numbers, holds=True)
    if others:
        source.note(f"left out the entities that measure nothing: {listed(others)}")


def _read_database(source: Source) -> Iterator[Series]:
    with source.blaming("the database cannot be read"), closing(_connect(source)) as database:
        tables = {name for (name,) in database.execute("SELECT name FROM sqlite_master")}
        if "states" not in tables:
            raise source.error(
                "this SQLite database is not Home Assistant's: export a table as CSV"
            )
        columns = {row[1] for row in database.execute("PRAGMA table_info(states)")}
        is_new = "states_meta" in tables
        key, time = (
            "metadata_id" if is_new else "entity_id",
            "last_updated_ts" if "last_updated_ts" in columns else _OLD_TIME,
        )
        for name, entity in database.execute(_ENTITIES if is_new else _OLD_ENTITIES).fetchall():
            query = f"SELECT {time} t, state FROM states WHERE {key} = ? AND t NOT NULL ORDER BY t"
            rows = database.execute(query, (entity,)).fetchall()
            values = np.array([_number(state) for _, state in rows])
            values[np.isin(values, missing_codes(source.options.missing))] = np.nan
            if not np.isnan(values).all():
                times = Times(
                    np.array([tick for tick, _ in rows], dtype=float).round(3), "dates in UTC"
                )
                about = _attributes(database, tables, columns, key, entity)
                kind, unit = (
                    str(about.get(word) or "") for word in ("device_class", "unit_of_measurement")
                )
                yield Series(
                    source.name, name, times, values, quantity_in(kind) or kind, unit, holds=True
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


def _attributes(
    database: sqlite3.Connection, tables: set[str], columns: set[str], key: str, entity: object
) -> dict[str, object]:
    if "state_attributes" in tables and "attributes_id" in columns:
        text, joined = "shared_attrs", "JOIN state_attributes USING (attributes_id)"
    elif "attributes" in columns:
        text, joined = "attributes", ""
    else:
        return {}
    query = (
        f"SELECT {text} FROM states {joined} WHERE {key} = ? AND {text} LIKE '%unit_of%' LIMIT 1"
    )
    found = database.execute(query, (entity,)).fetchone()
    return dict(orjson.loads(found[0])) if found else {}


def _number(state: str | None) -> float:
    try:
        return float(state or "nan")
    except ValueError:
        return np.nan
