import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from gfs_stream.daemon.core.packing import pack, unpack

LEAVES = arrays.arrays(
    st.sampled_from([bool, np.uint8, np.int64, np.float32, float]),
    arrays.array_shapes(min_dims=0, min_side=0, max_side=3),
)
TREES = st.recursive(LEAVES, lambda parts: st.dictionaries(st.text(max_size=3), parts, max_size=3))


@pytest.mark.slow
@settings(max_examples=15)
@given(st.dictionaries(st.text(max_size=3), TREES, max_size=3), st.integers(1, 9))
def test_a_packed_tree_comes_back_whole_or_not_at_all(tree, cut):
    np.testing.assert_equal(unpack(pack(tree), 2**20), tree)
    with pytest.raises(ValueError):
        unpack(pack(tree)[:-cut], 2**20)
