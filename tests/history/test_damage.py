"""A history with odd cells is read or refused, and nothing else happens."""

import contextlib

from hypothesis import given, settings
from hypothesis import strategies as st

from gfs_stream import FileOptions, InputError, read_readings
from tests.history.test_exports import EXPORTS, MIXED

ODD = (
    *("", "--", "0", "85", "-9999", "1e308", "-1e99", "inf", "nan", "1e-320", "360", "x", "²", "٣"),
    *("1970-01-01T00:00:00+00:00", "9999-12-31 23:59:59", "1000-01-01T00:00:00Z", "4294967295"),
    *("20250314", "12:00", "PM", "time", "value", "mean", "wind dir", "energy", "°F", "hour"),
)
TABLES = [
    [line.split(",") for line in text.splitlines()[:16]] for text in (EXPORTS | MIXED).values()
]
PLACES = st.integers(0, 15) | st.none()  # None is every row but the header


@settings(max_examples=200)
@given(
    st.sampled_from(TABLES),
    st.lists(st.tuples(PLACES, st.integers(0, 8), st.sampled_from(ODD)), min_size=1, max_size=4),
    st.sampled_from([",", "   "]),
    st.sampled_from([None, 1, 3600]),
    st.sampled_from([None, "temperature", "°C"]),
)
def test_odd_cells(tmp_path_factory, table, changes, separator, step, quantity):
    rows = [row.copy() for row in table]
    for place, column, cell in changes:
        for row in rows[1:] if place is None else [rows[place % len(rows)]]:
            row[column % len(row)] = cell
    path = tmp_path_factory.getbasetemp() / "odd.csv"
    path.write_text("".join(separator.join(row) + "\n" for row in rows), "utf-8")
    with contextlib.suppress(InputError):
        readings = read_readings(path, FileOptions(step=step, quantity=quantity))
        assert readings.values.shape == readings.std.shape
        assert readings.values.shape == (len(readings.times), len(set(readings.ids)))
        assert (readings.std >= 0).all()
