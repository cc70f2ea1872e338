import pytest

from gfs_stream.base.natures import nature_of


@pytest.mark.parametrize(
    "name", ["wind_chill", "bearing_temperature", "total_power", "solarPower", "wind_u"]
)
def test_a_quantity_that_can_be_negative_is_a_field_with_no_floor_at_zero(name):
    nature = nature_of(name)
    assert nature.kind == "field"
    assert nature.low != 0


def test_a_name_that_says_nothing_of_the_range_leaves_it_to_the_unit():
    assert nature_of("power", "kWh").kind == "counter"
