"""One unit for each quantity, whatever its devices say."""

import re

from gfs_stream.devices.wire.rejection import Rejected

# What one degree is in Celsius, and what the scale reads at 0 °C.
_SCALES = {"°C": (1.0, 0.0), "°F": (5 / 9, 32.0), "K": (1.0, 273.15)}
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
    """Temperatures are converted to `wanted`. Otherwise all must agree with the first `heard`."""

    def __init__(self, wanted: str | None) -> None:
        self.wanted = symbol_of(wanted) if wanted else None
        self.heard: str | None = None

    def convert(self, value: float, unit: str | None) -> float:
        if not unit:
            return value
        unit = symbol_of(unit[:20])
        if not unit.isprintable():
            raise Rejected("wrong_unit", f"{unit!r} is not a unit")
        if self.wanted in _SCALES:
            return self._temperature(value, unit, self.wanted)
        self.heard = self.heard or unit
        if _plain(unit) != _plain(self.heard):
            remedy = "give --unit °C or °F to convert them" if unit in _SCALES else "set them alike"
            raise Rejected("wrong_unit", f"devices report in {self.heard} and in {unit}: {remedy}")
        return value

    @staticmethod
    def _temperature(value: float, unit: str, wanted: str) -> float:
        if unit not in _SCALES:
            raise Rejected("wrong_unit", f"{unit!r} is not a unit of temperature")
        if unit == wanted:
            return value
        degree, zero = _SCALES[unit]
        wanted_degree, wanted_zero = _SCALES[wanted]
        return (value - zero) * degree / wanted_degree + wanted_zero


def _plain(unit: str) -> str:
    return unit.lower().strip("°º ").removeprefix("degrees").removeprefix("deg").strip("_ ")
