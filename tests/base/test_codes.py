import numpy as np
from numpy.testing import assert_array_equal

from gfs_stream.base.codes import probe_codes
from tests.support.exports import weather


def test_85_is_a_code_only_where_it_is_jumped_to():
    values = 3 * weather(100) + 20  # hot water, which passes through 85
    true = np.abs(values - 85) < 0.5
    values[true] = 85
    codes = np.zeros(values.shape, dtype=bool)
    codes[23:25, :3] = True
    values[codes] = 85
    assert true.any()
    assert_array_equal(probe_codes(values), codes)


def test_whole_degrees_fahrenheit_keep_their_85():
    values = np.random.default_rng(0).integers(60, 95, (500, 6)).astype(float)
    assert not probe_codes(values).any()
