import io
import tempfile
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from gfs_stream.base.errors import InputError
from gfs_stream.network import Network, Positions, read_network, read_readings, write_network

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=150)

AWKWARD = ("007", "7", "7.0", "NA", "total", "# a", "#", "=1", "'=1", "-", "x", "y", "(a)", "id")
ids = st.one_of(
    st.sampled_from(AWKWARD),
    st.text("a1é ,;|\"'#%<&/{}`", min_size=1, max_size=5).filter(lambda name: name == name.strip()),
)


@st.composite
def networks(draw):
    names = draw(st.lists(ids, min_size=1, max_size=7, unique=True))
    random = np.random.default_rng(draw(st.integers(0, 1000)))
    shape = (len(names), len(names))
    upper = np.triu(random.lognormal(0, 5, shape) * (random.random(shape) < 0.4), 1)
    axes, geographic = draw(st.sampled_from([(0, False), (2, False), (2, True), (3, False)]))
    coordinates = random.uniform(-90, 90, (len(names), axes))
    coordinates[random.permutation(len(names))[1:2]] = np.nan
    positions = Positions(coordinates, geographic) if axes else None
    return Network(tuple(names), scipy.sparse.csr_array(upper + upper.T), positions)


@pytest.mark.slow
@pytest.mark.parametrize("names", [["a.csv"], ["a.csv", "nodes.csv"], ["a.graphml"], ["a.npz"]])
@seeded
@given(network=networks())
def test_a_written_network_reads_back_the_same(names, network):
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, name) for name in names]
        write_network(network, *paths)
        back = read_network(*paths)
    assert back.ids == network.ids
    assert_array_equal(back.weights.toarray(), network.weights.toarray())
    if network.positions is not None and names != ["a.csv"]:
        assert back.positions.geographic == network.positions.geographic
        assert_array_equal(back.positions.coordinates, network.positions.coordinates)


def test_an_id_that_text_cannot_hold_is_refused_and_a_formula_is_defused(tmp_path):
    weights = scipy.sparse.csr_array((1, 1))
    write_network(Network(("=1+1",), weights), tmp_path / "a.csv")
    with pytest.raises(InputError, match=r"only a \.npz"):
        write_network(Network((" a",), weights), tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_text() == "source,target,weight\n'=1+1,,\n"


def archive():
    content = io.BytesIO()
    scipy.sparse.save_npz(content, scipy.sparse.csr_array([[0, 1], [1, 0]]), compressed=False)
    return content.getvalue()


SAMPLES = (
    b"source,target,weight\na,b,1\nb,c,2.5\n",
    b"1 2\n2 3\n3 1\n",
    b"id;lat;lon\na;48,5;3 15 W\nb;-1;2\n",
    b",a,b\na,0,1\nb,1,0\n",
    b"time,a,b\n2024-01-30 10:00+01:00,1,2\n31/01/2024 9:00 UTC,3,\n",
    b"date,id,value\n30 Jan 2024,a,1\n31 Jan 2024,a,2\n",
    b"%%MatrixMarket matrix coordinate real general\n2 2 1\n1 2 3\n",
    b"graph [ node [ id 1 x 1 y 2 ] node [ id 2 ] edge [ source 1 target 2 weight 2 ] ]",
    b'<graphml><graph><node id="a"/><edge source="a" target="b"/></graph></graphml>',
    b'{"features": [{"id": 1, "geometry": {"type": "Point", "coordinates": [1, 2]}}]}',
    archive(),
)
PIECES = (
    *(bytes([byte]) for byte in b'\n,; \t"#-.:/09ae[\0\xff'),
    *(b"", b"nan", b"1e999", b"99999999999999999999", "−".encode(), "²".encode()),
)
damage = st.tuples(st.integers(0, 1200), st.integers(0, 12), st.sampled_from(PIECES))


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@settings(seeded, max_examples=1000)
@given(st.sampled_from(SAMPLES), st.lists(damage, max_size=4))
def test_a_damaged_file_is_read_soundly_or_refused_in_one_line(content, changes):
    for place, length, piece in changes:
        start = place % (len(content) + 1)
        content = content[:start] + piece + content[start + length // 3 :]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "file")
        path.write_bytes(content)
        for read in (read_network, read_readings):
            try:
                result = read(path)
            except InputError as error:
                assert len(str(error).splitlines()) == 1
                continue
            assert len(set(result.ids)) == len(result.ids) > 0
            if read is read_readings:
                assert result.values.shape == (len(result.times), len(result.ids))
            else:
                weights = result.weights.toarray()
                assert_array_equal(weights, weights.T)
                assert np.isfinite(weights).all() and weights.min() >= 0 == weights.trace()
