"""InfluxDB's CSV: Flux's, annotated or not, and InfluxQL's. Either may come in several blocks."""

import re
from collections.abc import Iterator

import numpy as np

from gfs_stream.base.roles import ID, VALUE, Role
from gfs_stream.history.layouts import rows_by
from gfs_stream.history.naming import metric_as_label
from gfs_stream.history.quantities import is_quantity, quantity_in
from gfs_stream.history.series import Series
from gfs_stream.history.times import column_times
from gfs_stream.tables.delimited import read_delimited
from gfs_stream.tables.numbers import refuse_text, try_numbers
from gfs_stream.tables.source import Source
from gfs_stream.tables.table import Table, looks_numeric

_HEADER = r'^(?:(?:"")?,?"?result"?,"?table"?,|name,tags,time,|name,time,(?=.*\n[^,\n]*,\d{19},)).*'
_ANNOTATION = r"(?m)^#(?:group|datatype|default),.*"
SIGN = re.compile(rf"(?m)(?:#.*\n|\s)*+{_HEADER}")
_CLOCK = Role("clock", "time", "stop")
_FRAME = ("", "result", "table", "_start", "_stop", "_time", "time")
# What a field is called when only the measurement says what it is.
_ANY_FIELD = re.compile(r"(?:(?:mean|median|last|first|min|max)_?)?_?(?:value|state)?")


def read(source: Source) -> list[Series]:
    series = [each for table in _blocks(source) for each in _read_block(table)]
    return metric_as_label(series, "measurement")


def _blocks(source: Source) -> Iterator[Table]:
    """A table for each header, with the rows of all the blocks that have it."""
    start, *parts = re.split(f"(?m)({_HEADER})", re.sub(_ANNOTATION, "", source.text))
    blocks = list(zip(parts[::2], parts[1::2], strict=True))
    for header in dict.fromkeys(names for names, rows in blocks if rows.strip("\n, ")):
        # The other blocks leave blank lines, so that the numbering holds.
        source.text = (
            header
            + "\n" * start.count("\n")
            + "".join(
                rows if names == header else "\n" * rows.count("\n") for names, rows in blocks
            )
        )
        yield read_delimited(source).body(0, has_header=True)


def _read_block(table: Table) -> Iterator[Series]:
    header = table.header
    source = table.source
    clock = table.column(_CLOCK)
    if clock is None:
        raise table.lacks("the time", "keep the column _time in the query")
    times = column_times(table, clock)
    columns = [at for at, name in enumerate(header) if name not in _FRAME]
    # After a pivot, and in InfluxQL, each field is a column. A tag may be a number too.
    fields = [at for at in columns if header[at] == "_value"] or [
        at
        for at in columns
        if at not in table.columns(ID) and any(map(looks_numeric, table.sample(at)))
    ]
    tags = [at for at in columns if at not in fields and not header[at].endswith("_str")]
    fields = table.chosen(VALUE) or fields
    values, unreadable, _ = try_numbers(table, fields)
    for rows in rows_by(table, tags):
        labels = {header[at]: table.cells[rows[0], at] for at in tags}
        for key, value in re.findall(r"((?:\\.|[^,=])+)=((?:\\.|[^,])*)", labels.pop("tags", "")):
            labels[key] = re.sub(r"\\(.)", r"\1", value)
        measurement = labels.pop("_measurement" if "_measurement" in labels else header[0], "")
        field = labels.pop("_field", "")
        # Home Assistant stores a switch as 0 or 1.
        if labels.get("domain", "sensor") != "sensor" and "entity_id" in labels:
            continue
        for place, column in enumerate(fields):
            if np.isnan(values[rows, place]).all():
                continue
            if unreadable[rows, place].any():
                refuse_text(table.take(rows), unreadable[rows, place], column)
            name = field or header[column]
            each = Series(source.name, "", times.take(rows), values[rows, place], name)
            if _ANY_FIELD.fullmatch(name):
                each.quantity = measurement
                each.labels = labels
                if "entity_id" in labels and is_quantity(measurement):
                    each.quantity = quantity_in(labels["entity_id"])
                    each.unit = measurement
            else:
                each.labels = {"measurement": measurement} | labels
            each.holds = "domain" in labels and "entity_id" in labels
            yield each
