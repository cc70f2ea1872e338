"""One unit for each quantity, whatever its devices say."""

import re

from gfs_stream.base.units import can_convert, converted
from gfs_stream.devices.wire.rejection import Rejected

_SCALES = ("°C", "°F", "K")
# Other spellings of the symbols that Home Assistant knows.
_SPELLINGS = {
    "°C": ("c", "cel", "celsius", "℃"),
    "°F": ("f", "fahrenheit", "℉"),
    "K": ("k", "kelvin"),
    "%": ("%rh", "% rh", "percent"),
    "lx": ("lx", "lux"),
    "hPa": ("hpa",),
    "μg/m³": ("µg/m³", "µg/m3", "μg/m3", "ug/m3"),
}
_SYMBOLS = {spelling: symbol for symbol, some in _SPELLINGS.items() for spelling in some}
_USUAL = (
    (r"temp(erature)?_?f(_.*)?", "°F"),
    (r"(.*_)?temp(erature)?(_?c)?(_?\d+|_sht|_ds)?|dew_?point", "°C"),
    (r"(relative_)?humidity|hum(_sht)?|rh|(soil_)?moisture", "%"),
    (r"illuminance(_lux)?|lux", "lx"),
    (r"e?co2|carbondioxide", "ppm"),
    (r"pm_?(1|10|25|2[._]5)", "μg/m³"),
)


def symbol_of(unit: str) -> str:
    """The usual way to write a unit; or the text as it is, if the unit is not known."""
    return _SYMBOLS.get(_plain(unit), unit)


def usual_unit(quantity: str) -> str | None:
    """The unit in which the presets' devices report this quantity, unless set otherwise."""
    return next((unit for name, unit in _USUAL if re.fullmatch(name, quantity.lower())), None)


def celsius_if_temperature(quantity: str) -> str | None:
    return "°C" if quantity.lower() == "temperature" else None


class Unit:
    """Values are converted to `wanted`, or else must all agree with the first unit `heard`."""

    def __init__(self, wanted: str | None) -> None:
        self.wanted = symbol_of(wanted) if wanted else None
        self.heard: str | None = None

    def convert(self, value: float, unit: str | None) -> float:
        if not unit:
            return value
        unit = symbol_of(unit[:20])
        if not unit.isprintable():
            raise Rejected("wrong_unit", f"{unit!r} is not a unit")
        if self.wanted and can_convert(unit, self.wanted):
            return value if unit == self.wanted else converted(value, unit, self.wanted)
        if self.wanted in _SCALES:
            raise Rejected("wrong_unit", f"{unit!r} is not a unit of temperature")
        self.heard = self.heard or unit
        if _plain(unit) != _plain(self.heard):
            remedy = "give --unit °C or °F to convert them" if unit in _SCALES else "set them alike"
            raise Rejected("wrong_unit", f"devices report in {self.heard} and in {unit}: {remedy}")
        return value


def _plain(unit: str) -> str:
    return unit.lower().strip("°º ").removeprefix("degrees").removeprefix("deg").strip("_ ")
