"""JSON: rows in a list or on a line each, ThingSpeak's feed, or a Prometheus range query."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from gfs_stream.history.layouts import NotReadingsError, read_body
from gfs_stream.history.naming import metric_as_label
from gfs_stream.history.quantities import named_after_quantities
from gfs_stream.history.series import Series, Times
from gfs_stream.tables.source import Source
from gfs_stream.tables.table import Table

_DEEPEST = 8


def read(source: Source) -> list[Series]:
    is_line_by_line = re.match(r"\s*\{.*\}[ \t]*\n\s*\{", source.text[:1_000_000])
    document = source.json_lines() if is_line_by_line else source.json()
    # promtool prints the bare list of results.
    whole: Any = document if isinstance(document, dict) else {"feeds": document, "result": document}
    if re.search(r'"(resultType|errorType)"|"metric"\s*:\s*\{', source.text[:2000]):
        if "error" in whole:
            raise source.error(f"Prometheus refused the query: {whole['error']!s:.200}")
        with source.blaming("not the answer to a Prometheus range query"):
            series = [_metric(source, result) for result in whole.get("data", whole)["result"]]
        return metric_as_label(series, "__name__")
    records = whole.get("feeds")
    if not (isinstance(records, list) and set(map(type, records)) == {dict} and all(records)):
        raise NotReadingsError(
            f"{source.name}: this is JSON, but not a list of rows, a ThingSpeak feed or the answer "
            "to a Prometheus range query"
        )
    series = read_body(Table.from_records(source, _flattened(records), "record"))
    if isinstance(channel := whole.get("channel"), dict):
        # The ids stay field1, field2, … as in the CSV, but the channel says what they measure.
        named_after_quantities(series, lambda each: str(channel.get(each.id)))
    return series


def _flattened(records: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """A nested value goes by its own key, or by its whole path if a shallower one has that key."""
    rows = [dict(_leaves(record, ())) for record in records]
    paths = dict.fromkeys(path for row in rows for path in row)
    owners: dict[str, tuple[str, ...]] = {}
    for path in sorted(paths, key=len):
        owners.setdefault(path[-1], path)
    names = {path: path[-1] if owners[path[-1]] == path else ".".join(path) for path in paths}
    return [{names[path]: value for path, value in row.items()} for row in rows]


def _leaves(record: dict[str, Any], path: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], Any]]:
    for key, value in record.items():
        if isinstance(value, dict) and len(path) < _DEEPEST:
            yield from _leaves(value, (*path, key))
        else:
            yield (*path, key), value


def _metric(source: Source, result: Any) -> Series:
    if "values" not in result:
        raise source.error("holds one instant, not a history: ask /api/v1/query_range")
    labels = {key: str(value) for key, value in result["metric"].items()}
    ticks, values = np.array(result["values"], dtype=float).reshape(-1, 2).T.copy()
    if not (np.abs(ticks) < 1e11).all():
        raise ValueError("a time is not in seconds since 1970")
    name = labels.pop("__name__", "")
    return Series(source.name, "", Times(ticks, "dates in UTC"), values, name, labels=labels)
