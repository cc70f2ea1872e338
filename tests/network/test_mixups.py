"""The right file in the wrong place, and the files that only look like that."""

import pytest

from gfs_stream import InputError, read_network, read_readings

DAYS = [f"2024-01-{day}" for day in range(13, 19)]


def table(header, firsts, rest):
    return "".join([header and header + "\n", *(f"{first},{rest}\n" for first in firsts)])


@pytest.mark.parametrize(
    "text",
    [
        table("time,a,b", DAYS, "1.5,2"),
        table("time,101,102,103,104,105", DAYS, "1,2,3,4,5"),
        table("tick,a,b", range(6), "1.5,2"),
        table("Datum,sensor,value", DAYS, "a,2"),
        table(",a,b,c,d", DAYS, "1,2,3,4"),
        table("", DAYS, "1,2,3,4,5"),
    ],
)
def test_readings_are_not_taken_for_a_network(file, text):
    readings = file(text)
    assert len(read_readings(readings).times) == 6
    with pytest.raises(InputError, match=r"file\.csv: .*holds readings.*fit --history"):
        read_network(readings)


def test_readings_are_not_taken_for_positions(file):
    with pytest.raises(InputError, match=r"file\.csv: .*holds readings"):
        read_network(
            file("source,target\na,b\n", "edges.csv"), file(table("time,a,b", DAYS, "1,2"))
        )


@pytest.mark.parametrize(
    ("text", "kind"),
    [
        ("source,target,weight\n1,2,0.5\n2,3,0.5\n", "list of edges"),
        ("From;To\n1;2\n2;3\n", "list of edges"),
        ("id,lat,lon\n1,48.1,2.5\n2,48.2,2.6\n", "table of nodes"),
        ("name,Latitude,Longitude,height\na,48.1,2.5,10\nb,48.2,2.6,12\n", "table of nodes"),
        ("id,x,y\n1,0,0\n2,1,1\n", "table of nodes"),
    ],
)
def test_a_network_is_not_taken_for_readings(file, text, kind):
    assert read_network(file(text)).ids
    with pytest.raises(InputError, match=rf"file\.csv: .*{kind}.*--graph"):
        read_readings(file(text))


@pytest.mark.parametrize(
    ("text", "ids"),
    [
        ("time,space,1\nspace,mass,2\nmass,time,3\n", {"time", "space", "mass"}),
        ("1-2-3,1-2-4\n1-2-4,1-2-5\n1-2-5,1-2-3\n", {"1-2-3", "1-2-4", "1-2-5"}),
        (table("time,source,target", DAYS, "a,b"), {"a", "b"}),
        (table("time,id,lat,lon,value", DAYS[:1], "a,48,2,1\n2024-01-13,b,49,2,1"), {"a", "b"}),
    ],
)
def test_networks_that_resemble_readings_are_read(file, text, ids):
    assert set(read_network(file(text)).ids) == ids


@pytest.mark.parametrize(
    ("text", "ids"),
    [
        ("node1,node2\n1,2\n2,3\n", ("node1", "node2")),
        ("x,y\n1,2\n2,3\n", ("x", "y")),
        (table("time,source,target", DAYS, "1,2"), ("source", "target")),
        (table("time,id,lat,lon,value", DAYS, "a,48,2,1"), ("a",)),
    ],
)
def test_readings_that_resemble_a_network_are_read(file, text, ids):
    assert read_readings(file(text)).ids == ids
