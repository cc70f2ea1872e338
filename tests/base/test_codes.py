import numpy as np
import pytest
from numpy.testing import assert_array_equal

from gfs_stream.base.natures import failure_codes, is_failure_code, nature_of
from tests.support.exports import weather


def codes_in(values, name=""):
    return np.transpose(failure_codes(values.T, nature_of(name)))


def test_a_code_is_known_as_a_32_bit_float_too():
    values = np.array([float(np.float32(-196.6)), -7999, -100, 85.01, 0, np.nan, np.inf])
    assert is_failure_code(values).tolist() == [True] * 3 + [False] * 4


@pytest.mark.parametrize(
    ("name", "scale", "value", "is_code"),
    [
        ("illuminance", 1, 255, False),
        ("humidity", 2, 85, False),
        ("humidity", 2, 255, True),
        ("illuminance", 1, 65535, True),
        ("illuminance", 2000, 65535, False),
        ("rain", 1, -99, True),
        ("temperature", 1, 85, True),
        ("", 1, -7999, True),
        ("", 1, 255, False),
        ("", 20, 85, False),
    ],
)
def test_the_quantity_decides_what_is_a_code(name, scale, value, is_code):
    values = scale * weather(50)
    values[20, 1] = value
    assert_array_equal(codes_in(values, name), (values == value) & is_code)


def test_85_is_a_code_only_where_it_is_jumped_to():
    values = 3 * weather(100) + 20  # hot water, which passes through 85
    true = np.abs(values - 85) < 0.5
    values[true] = 85
    codes = np.zeros(values.shape, dtype=bool)
    codes[23:25, :3] = True
    values[codes] = 85
    assert true.any()
    assert_array_equal(codes_in(values), codes)


def test_whole_degrees_fahrenheit_keep_their_85():
    values = np.random.default_rng(0).integers(60, 95, (500, 6)).astype(float)
    assert not codes_in(values).any()
