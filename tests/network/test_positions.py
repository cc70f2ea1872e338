"""Positions from GIS formats and from tables that leave things unsaid; costs; distances."""

import shutil
import struct
import sys
import zipfile
from dataclasses import replace

import numpy as np
import pyogrio
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gfs_stream import FileOptions, InputError, read_network
from gfs_stream.base.types import Positions
from gfs_stream.network import write_network

PLACES = {"a": (-3.2, 57.1), "é": (-3.174, 57.107), "007": (-3.148, 57.114)}


def lines(header, row, footer=""):
    return "\n".join([header, *(row.format(n=n, x=x, y=y) for n, (x, y) in PLACES.items()), footer])


def write_layer(path, crs="EPSG:4326", **options):
    shapes = np.array([struct.pack("<BI2d", 1, 1, *place) for place in PLACES.values()], object)
    fields = [np.array(list(PLACES), object)], ["name"]
    pyogrio.raw.write(path, shapes, *fields, geometry_type="Point", crs=crs, **options)
    return path


def assert_places(network, geographic=True):
    assert network.ids == tuple(PLACES)
    assert network.positions.geographic == geographic
    assert_allclose(network.positions.coordinates, list(PLACES.values()))


KML = lines(
    '<?xml version="1.0"?><kml xmlns="http://www.opengis.net/kml/2.2"><Document>',
    '<Folder><name>f{y}</name><Placemark id="p{y}"><name>{n}</name><Point>'
    "<coordinates>{x},{y},9</coordinates></Point></Placemark></Folder>",
    "<Placemark><LineString><coordinates>1,2 3,4</coordinates></LineString></Placemark>"
    "</Document></kml>",
)


@pytest.mark.parametrize(
    "content",
    [
        KML,
        lines('<gpx version="1.1">', '<wpt lat="{y}" lon="{x}"><name>{n}</name></wpt>', "</gpx>"),
        lines("WKT,name", '"POINT Z ({x} {y} 4)",{n}'),
        lines("id,geom", "{n},SRID=4326;POINT({x} {y})"),
        lines("id,x,y", "{n},{x},{y}"),
        lines("id   lon     lat\n---- ------- -------", "{n:4} {x:7} {y:7}"),
    ],
    ids=lambda text: text[:12],
)
def test_every_text_gives_the_same_degrees(file, content):
    assert_places(read_network(file(content)))


def test_layers_and_archives(tmp_path):
    (tmp_path / "shape").mkdir()
    assert_places(read_network(write_layer(tmp_path / "shape/a.shp")))
    assert_places(read_network(shutil.make_archive(tmp_path / "a", "zip", tmp_path, "shape")))
    assert_places(read_network(shutil.make_archive(tmp_path / "b", "zip", tmp_path / "shape")))
    with zipfile.ZipFile(tmp_path / "a.kmz", "w") as archive:
        archive.writestr("doc.kml", KML)
        archive.writestr("pin.png", "")
    assert_places(read_network(tmp_path / "a.kmz"))

    package = write_layer(tmp_path / "a.gpkg", layer="sites")
    assert_places(read_network(package))
    write_layer(package, "EPSG:27700", layer="grid")
    with pytest.raises(InputError, match=r"layers .*'grid'.* with --sheet"):
        read_network(package)
    assert_places(read_network(package, options=FileOptions(sheet="grid")), geographic=False)


def test_the_gis_extra_is_named(file, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyogrio", None)
    with pytest.raises(InputError, match=r"KML.*gfs-stream\[gis\]"):
        read_network(file(KML))


@pytest.mark.parametrize(
    "rows",
    ["0,0 0.123,0.456 0.789,0.321", "21.5,23 24.5,20 19.5,19", "0,0 12.125,40.5 30.25,3.375"],
)
def test_a_plan_stays_a_plane_with_its_origin(file, rows):
    positions = read_network(file("x,y\n" + rows.replace(" ", "\n"))).positions
    assert not positions.geographic and np.isfinite(positions.coordinates).all()


def test_floors_part_rooms_that_have_degrees(file):
    text = "id,lat,lon,Floor\na,48.1,2.5,B1\nb,48.1,2.5,Ground\nc,48.1,2.5,2nd\n"
    assert_allclose(read_network(file(text)).positions.coordinates[:, 2], [-3, 0, 6])


@pytest.mark.parametrize("names", [["a.csv", "nodes.csv"], ["a.graphml"], ["a.npz"]])
def test_costs_and_a_plane_that_looks_like_degrees_are_written_and_read_back(file, tmp_path, names):
    edges = file("from,to,cost\nc,a,7\na,b,9\n", "edges.csv")
    assert read_network(edges).costs is None
    network = read_network(edges, file("id,cost\na,0\nb,2.5\n"))
    assert_array_equal(network.costs, [0, 2.5, 1])
    paths = [tmp_path / name for name in names]
    write_network(replace(network, positions=Positions(np.array(list(PLACES.values())))), *paths)
    back = read_network(*paths)
    assert_array_equal(back.costs, network.costs)
    assert not back.positions.geographic


@pytest.mark.parametrize("cost", ["-1", "$12"])
def test_a_bad_cost_is_named_and_the_network_still_read(file, cost):
    network = read_network(file(f"id,x,y,cost\na,0,0,2\nb,1,1,{cost}\n"))
    assert (network.ids, network.costs) == (("a", "b"), None)
    assert any("line 3" in note and repr(cost) in note for note in network.notes)


@pytest.mark.parametrize(
    ("header", "unit", "placed"),
    [("", 100, False), ("", 0.01, True), ("from,to,weight\n", 1, True)],
)
def test_distances_do_not_pass_for_weights(file, header, unit, placed):
    places = [0, 1, 3, 7, 12, 20]
    rows = (f"n{n},n{n + 1},{gap * unit}\n" for n, gap in enumerate(np.diff(places)))
    edges = file(header + "".join(rows), "edges.csv")
    nodes = (
        file("id,x,y\n" + "".join(f"n{n},{x},0\n" for n, x in enumerate(places)))
        if placed
        else None
    )
    with pytest.raises(InputError, match="--edge-values distance"):
        read_network(edges, nodes)
    assert read_network(edges, nodes, FileOptions(edge_values="weight")).weights.max() == 8 * unit
