"""Converting between the units in which sensors report."""

from typing import TypeVar

from gfs_stream.base.arrays import Floats

_Values = TypeVar("_Values", float, Floats)

# The size of each unit in the first of its kind. The symbols are those of Home Assistant.
_KINDS: tuple[dict[str, float], ...] = (
    {"°C": 1, "°F": 5 / 9, "K": 1},
    {"Pa": 1, "hPa": 100, "mbar": 100, "kPa": 1e3, "cbar": 1e3, "bar": 1e5}
    | {"mmHg": 133.322387, "inHg": 3386.389, "psi": 6894.757},
    {"m/s": 1, "km/h": 1 / 3.6, "mph": 0.44704, "kn": 1852 / 3600, "ft/s": 0.3048},
    {"m": 1, "mm": 1e-3, "cm": 1e-2, "in": 0.0254, "ft": 0.3048},
    {"mm/h": 1, "in/h": 25.4},
    {"W": 1, "kW": 1e3},
    {"Wh": 1, "kWh": 1e3, "MWh": 1e6},
    {"V": 1, "mV": 1e-3},
    {"ppm": 1, "ppb": 1e-3},
)
_READS_AT_FREEZING = {"°F": 32.0, "K": 273.15}
_SIZES = {
    (unit, other): size / other_size
    for kind in _KINDS
    for unit, size in kind.items()
    for other, other_size in kind.items()
}


def can_convert(unit: str, wanted: str) -> bool:
    return (unit, wanted) in _SIZES


def converted(values: _Values, unit: str, wanted: str) -> _Values:
    """The two units are ones of which `can_convert` is true."""
    from_zero = values - _READS_AT_FREEZING.get(unit, 0.0)
    return from_zero * _SIZES[unit, wanted] + _READS_AT_FREEZING.get(wanted, 0.0)


def scale_between(unit: str, wanted: str) -> float:
    """What a change of one `unit` is in `wanted`. It is 1 where readings are not converted."""
    return _SIZES.get((unit, wanted), 1.0)
