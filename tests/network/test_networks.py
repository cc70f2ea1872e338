import io
import json
import zipfile

import networkx as nx
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from gfs_stream.base import limits
from gfs_stream.base.errors import InputError
from gfs_stream.network import FileOptions, read_network

PATH = np.array([[0, 0.5, 0], [0.5, 0, 2], [0, 2, 0]])
MARKET = "%%MatrixMarket matrix coordinate real symmetric\n% remark\n"


def saved(save, *arguments, **named):
    content = io.BytesIO()
    save(content, *arguments, **named)
    return content.getvalue()


def notes(network):
    return "\n".join(network.notes)


@pytest.mark.parametrize(
    ("content", "ids"),
    [
        ("source,target,weight\n007,b,0.5\nb,NA,2\n", "007 b NA"),
        ("Links\n\nWeight;To Node;From Node\n0,5;b;a\n2;c;b\n", "a b c"),
        ("source,target,weight\n-,-,-\na,b,0.5\nb,c,2\n", "a b c"),
        ("a,b,0.5\nb,c,2\n", "a b c"),
        ("x,z,0.5\nz,#1,2\n", "x z #1"),
        ("1\t2\t0.5\n2 3 2\n3\t2\t2\n2 1 0.5\n", "1 2 3"),
        ("1 2 0.5 100\n2 3 2 200\n3 2 2 300\n2 1 0.5 400\n", "1 2 3"),
        ("0,0.5,0\n0,0,2\n0,0,0\n", "0 1 2"),
        ("1 2 0,5\n2 3 2\n", "1 2 3"),
        ("1 2 {'weight': 0.5}\n2 3 {'colour': 1, 'weight': 2}\n", "1 2 3"),
        ("u v w\n1 2 .5\n2 3 2\n", "1 2 3"),
        ("0,0.5,0\n0.5,0,2\n0,2,0\n", "0 1 2"),
        (",a,b,c\na,,0.5,\nb,0.5,,2\nc,,2,\n", "a b c"),
        ("id,C,B,A\na,0,0.5,0\nb,2,0,0.5\nc,0,2,0\n", "a b c"),
        ("7,8,9\n0,0.5,0\n0.5,0,2\n0,2,0\n", "7 8 9"),
        ('"a" "b" "c"\n"a" 0 0.5 0\n"b" 0.5 0 2\n"c" 0 2 0\n', "a b c"),
        (MARKET + "3 3 2\n2 1 0.5\n3 2 2", "1 2 3"),
        (MARKET + "3 3 3\n1 1 0.5\n2 1 -0.5\n3 2 -2\n", "1 2 3"),
        *((saved(scipy.io.mmwrite, PATH, symmetry=s), "1 2 3") for s in ("general", "symmetric")),
        (saved(np.save, PATH), "0 1 2"),
        (saved(np.savez_compressed, W=PATH), "0 1 2"),
        *(
            (saved(scipy.sparse.save_npz, scipy.sparse.coo_array(PATH).asformat(layout)), "0 1 2")
            for layout in ("coo", "csr", "csc")
        ),
        ("\n".join(nx.generate_graphml(nx.Graph(PATH))), "0 1 2"),
        (
            'graph [ node [ id 1 label "é" ] node [ id 2 label "b" ] node [ id 3 label "c" ]\n'
            "edge [ source 1 target 2 value 0.5 ] edge [ source 1 target 2 value 0.5 ]\n"
            "edge [ source 2 target 3 value 2 ] ]",
            "é b c",
        ),
    ],
    ids=lambda value: repr(value[:24]),
)
def test_every_format_gives_the_same_path(file, content, ids):
    network = read_network(file(content))
    assert network.ids == tuple(ids.split())
    assert_array_equal(network.weights.toarray(), PATH)


def test_snap_edges_have_the_weight_one(file):
    network = read_network(file("# Nodes: 3 Edges: 2\n# FromNodeId\tToNodeId\n5\t1\n1\t2\n"))
    assert network.ids == ("5", "1", "2")
    assert_array_equal(network.weights.toarray(), PATH > 0)


def test_repairs_are_made_and_reported(file):
    network = read_network(file("from,to,weight\na,a,1\na,b,0.5\nb,a,0.1\nb,c,2\nb,c,1\na,c,0\n"))
    assert_array_equal(network.weights.toarray(), PATH)
    for repair in ("1 self-loop", "1 parallel edge", "1 one-way edge", "1 zero-weight edge"):
        assert repair in notes(network)


def test_distances_become_gaussian_weights(file):
    network = read_network(file("from,to,Distance (km)\na,b,1\nb,c,3\nc,b,9\na,c,inf\n"))
    assert_allclose(
        network.weights.toarray()[[0, 1, 0], [1, 2, 2]], [np.exp(-0.25), np.exp(-2.25), 0]
    )


def test_a_matrix_of_distances_needs_saying_so_and_keeps_the_nearest(file):
    line = np.arange(8.0)
    path = file(saved(np.savetxt, abs(line - line[:, None])))
    with pytest.raises(InputError, match="--edge-values distance"):
        read_network(path)
    network = read_network(path, options=FileOptions(edge_values="distance", neighbours=1))
    assert_allclose(network.weights.toarray(), np.exp(-1) * (abs(line - line[:, None]) == 1))


def test_an_unknown_column_is_not_taken_for_weights_until_named(file):
    path = file("source,target,year\na,b,0.5\nb,c,2\n")
    assert "ignoring 'year'" in notes(read_network(path))
    network = read_network(path, options=FileOptions(columns=(("weight", "year"),)))
    assert_array_equal(network.weights.toarray(), PATH)


def test_a_first_row_that_may_be_a_header_is_asked_about(file):
    path = file("left,right\na,b\nb,c\n")
    with pytest.raises(InputError, match="--graph-header"):
        read_network(path)
    assert read_network(path, options=FileOptions(graph_header=True)).ids == ("a", "b", "c")
    assert len(read_network(path, options=FileOptions(graph_header=False)).ids) == 5


def test_whole_numbers_that_may_be_positions_are_asked_about(file):
    path = file("1 20 5\n2 30 6\n3 40 7\n4 50 8\n5 60 9\n")
    with pytest.raises(InputError, match="--graph-format"):
        read_network(path)
    assert len(read_network(path, options=FileOptions(graph_format="nodes")).ids) == 5
    assert len(read_network(path, options=FileOptions(graph_format="edges")).ids) == 10


def geojson(*points):
    features = [
        {"properties": {"id": name}, "geometry": {"type": "Point", "coordinates": place}}
        for name, place in points
    ]
    return json.dumps({"type": "FeatureCollection", "features": features})


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("id,lat,lon\n07,48.5,-3.25\n8,-10,20\n", {}),
        ("Longitude (°);Name;Station ID;LATITUDE\n-3,25;x;07;48,5\n20;x;8;-10\n", {}),
        ("Numéro,Latitude,Longitude\n07,48°30'00\"N,3°15'W\n8,S 10,20.0 E\n", {}),
        ("id,lat,lon\n07,48 30 0,-3:15\n8,−10,20\n07,48.5,-3.25\n", {}),
        ("id,from,to,lat,lon\n07,1990,2000,48.5,-3.25\n8,1991,2001,-10,20\n", {}),
        ("k,p,q\n07,48.5,-3.25\n8,-10,20\n", {"columns": (("lat", "p"), ("lon", "q"))}),
        ("07,48.5,-3.25\n8,-10,20\n", {"columns": (("lat", "2"), ("lon", "3"))}),
        (geojson(("07", [-3.25, 48.5, 100]), (8.0, [20, -10])), {}),
    ],
)
def test_every_node_table_gives_the_same_positions(file, content, options):
    network = read_network(file(content), options=FileOptions(**options))
    assert network.ids == ("07", "8")
    assert network.positions.geographic
    assert_allclose(network.positions.coordinates, [[-3.25, 48.5], [20, -10]])


def test_a_node_table_sets_the_order_and_the_differences_are_named(file):
    network = read_network(
        file("source,target\na,b\nb,7\n"), file("id,x,y\nb,0,0\n007,1,1\na,2,2\n", "nodes.csv")
    )
    assert network.ids == ("b", "007", "a", "7")
    assert_array_equal(network.weights.toarray()[0], [0, 0, 1, 1])
    assert_array_equal(network.positions.coordinates[:, 0], [0, 1, 2, np.nan])
    assert "compare '7' and '007'" in notes(network)


def test_a_matrix_without_ids_takes_them_from_the_node_table(file):
    matrix = file(saved(np.save, PATH), "a.npy")
    assert read_network(matrix, file("id,x,y\nc,0,0\nb,1,1\na,2,2\n")).ids == ("c", "b", "a")
    with pytest.raises(InputError, match="row for row"):
        read_network(matrix, file("id,x,y\nc,0,0\nb,1,1\n"))


def test_files_with_no_id_in_common_are_refused(file):
    with pytest.raises(InputError, match="shares no id"):
        read_network(file("source,target\na,b\n"), file("id,x,y\nA,0,0\n", "nodes.csv"))


def claiming(shape):
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    return saved(np.lib.format.write_array_header_1_0, header)


def sparse(**changes):
    arrays = {"format": "csr", "shape": (2, 2), "data": [1], "indices": [1], "indptr": [0, 1, 1]}
    return saved(np.savez, **arrays | changes)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        *(
            (
                f"source,target,weight\na,b,1\n\nb,c,{value}\n",
                "file.csv, line 4: the weight between",
            )
            for value in ("-1", "nan", "inf", "")
        ),
        ("source,target,weight\na,b,1\nb,,1\n", "line 3: the empty cell .* is no id"),
        ("a,b\nb,c,2\nc,d,3\nd,a,1\n", "line 1: the weight between 'a' and 'b'"),
        ("id,lat,lon\na,95,0\n", "line 2: '95' in column 'lat' is not a latitude"),
        ("id,lat,lon\na,3°W,48°N\n", "not a longitude"),
        ("id,lat,lon\na,1,2\na,3,4\n", "line 3: the id 'a' has another position in line 2"),
        ("id,lat\na,1.5\nb,2.5\n", "--column"),
        (MARKET + "3 3 2\n2 1 1\n3 2 -1\n", "line 5: the weight between '3' and '2' is -1"),
        (MARKET + "3 3 2\n2 1 1\n", "promises 2 lines"),
        (MARKET + "3 3 1\n4 1 1\n", "line 4.*from 1 to 3"),
        (MARKET + "3 4 1\n1 2 1\n", "square"),
        (MARKET + "9000000000 9000000000 1\n1 2 1\n", "nodes is past the limit"),
        (MARKET + "3 3 9000000000\n1 2 1\n", "edges is past the limit"),
        ("%%MatrixMarket matrix array real general\n99999 99999\n1\n", "cells is past the limit"),
        (claiming((10**6, 10**6)), "cells is past the limit"),
        (claiming((9000, 9000)), "too short"),
        (sparse(shape=(10**12, 10**12)), "nodes is past the limit"),
        (sparse(indices=[5]), "damaged"),
        (sparse(gfs_network_version=2), "version 2"),
        (saved(np.save, np.array([{}])), "pickle"),
        ('<?xml version="1.0"?><!DOCTYPE g [<!ENTITY a "b">]><graphml/>', "entities"),
        ("<graphml><graph><node", "not valid GraphML"),
        ("graph [ node [ id 1 ] edge [ source 1 target 2 ] ]", "not valid GML"),
        ('{"nodes": []}', "not a GeoJSON"),
    ],
    ids=lambda value: repr(value[:24]),
)
def test_bad_input_is_named(file, content, message):
    with pytest.raises(InputError, match=message):
        read_network(file(content))


def test_a_file_that_is_not_there_is_named(tmp_path):
    with pytest.raises(InputError, match=r"absent\.csv"):
        read_network(tmp_path / "absent.csv")


def test_the_size_limit_applies_to_what_an_archive_unpacks_to(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BYTES", 1000)
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", "1,2\n" * 1000)
    with pytest.raises(InputError, match="4,000 bytes is past the limit"):
        read_network(tmp_path / "a.zip")
