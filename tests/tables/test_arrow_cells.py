"""A large table is split by Arrow, and must read exactly as a small one does."""

import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from gfs_stream import InputError, read_network, read_readings
from gfs_stream.tables import delimited
from tests.support.exports import IDS, START, long_table, weather, wide_table

TICKS = START + 60.0 * np.arange(150)[:, None] + np.zeros(6)
WIDE, LONG = (table(IDS, TICKS, weather(150)) for table in (wide_table, long_table))
LAST = "2025-03-14T03:00:00+00:00"
REGULAR = {
    "wide": WIDE,
    "long": LONG + f'{LAST},"a, b",1\n',
    "no zone": WIDE.replace("+00:00", ".123456789").replace("T", " "),
    "another zone": WIDE.replace("+00:00", "-05:30"),
    "one without a zone": WIDE + "2025-03-15,1,2,3,4,5,6\n",
    "joined": WIDE + WIDE,
    "title and totals": "Our site\n\n" + WIDE + "Total,1,2,3,4,5,6",
    "decimal commas": WIDE.replace(",", ";").replace(".", ","),
    "padding": WIDE.replace(",", " , "),
    "empty rows and columns": WIDE.replace("\n", ",\n") + ",,,,,,,\n\n",
    "odd cells": WIDE + f'{LAST},NA,,+1,1e1,"1,234.5",inf\n',
    "a word": WIDE + f"{LAST},1,2,oops,4,5,6\n",
    "hexadecimal": WIDE + f"{LAST},1,2,0x10,4,5,6\n",
    "a bad date": WIDE + "2025-02-30,1,2,3,4,5,6\n",
}
IRREGULAR = {
    "a short row": WIDE + f"{LAST},1\n",
    "a long row": WIDE + f"{LAST},1,2,3,4,5,6,7\n",
    "a comment": WIDE + "# a,b,c,d,e,f,g\n",
    "an open quote": WIDE + f'{LAST},1,2,3,4,5,"6\n',
    "a line end in a cell": LONG + f'{LAST},"a\nb",1\n{LAST},c,oops\n',
}


def outcome(path):
    try:
        readings = read_readings(path)
    except InputError as error:
        return str(error)
    return readings.ids, readings.times, readings.notes, readings.values.astype(str).tolist()


@pytest.mark.parametrize("name", REGULAR | IRREGULAR)
def test_both_splitters_give_the_same_readings_notes_and_errors(file, monkeypatch, name):
    path = file((REGULAR | IRREGULAR)[name])
    plainly = outcome(path)
    monkeypatch.setattr(delimited, "_LARGE", 0)
    if name in REGULAR:
        monkeypatch.delattr(delimited.Table, "from_rows")
    assert outcome(path) == plainly


def test_a_large_edge_list(file, monkeypatch):
    path = file("source,target,weight\n" + "".join(f"{n},{n + 1},0.{n + 1}\n" for n in range(200)))
    plainly = read_network(path)
    monkeypatch.setattr(delimited, "_LARGE", 0)
    assert_array_equal(read_network(path).weights.toarray(), plainly.weights.toarray())


@pytest.mark.slow
def test_a_small_file_imports_nothing_heavy(file):
    program = "import sys, gfs_stream; gfs_stream.read_readings(sys.argv[1]); print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", program, file(WIDE)], text=True)
    assert {"gfs_stream", "pyarrow", "pyogrio"} & set(modules.split()) == {"gfs_stream"}
