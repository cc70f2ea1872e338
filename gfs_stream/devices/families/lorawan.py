"""What the LoRaWAN servers share: the makers' decoded keys, and their downlinks for a period."""

import base64
import math
import re
import statistics
from dataclasses import dataclass, field
from typing import Any, Literal

import orjson

from gfs_stream.base.errors import InputError
from gfs_stream.devices.driver import Command, Driver, Reporting
from gfs_stream.devices.wire.paths import first
from gfs_stream.devices.wire.pattern import Address, topic_for, under
from gfs_stream.devices.wire.records import seconds_of

# As most decoders, Dragino's and Cayenne LPP name them.
_KEYS = {
    "temperature": ("temperature", "TempC_SHT", "temperature_1"),
    "humidity": ("humidity", "Hum_SHT"),
}
# The bytes, the port and the longest interval.
_MAKERS = {
    "dragino": ("01{seconds:3be}", 1, 2**24 - 1),
    "milesight": ("FF03{seconds:2le}", 85, 64_800),
    "elsys": ("3E0514{seconds:4be}", 6, 2**31 - 1),
    "milesight-minutes": ("FF8E00{minutes:2le}", 85, 64_800),
    "milesight-em320-th-v2": ("FF8E01{minutes:2le}", 85, 64_800),
}
_MILESIGHT_IN_MINUTES = re.compile(r"ts-?(201|301|302)", re.IGNORECASE)
_HEX = "((?:[0-9a-f]{2})*)"
_TEMPLATE = re.compile(_HEX + r"\{(seconds|minutes):([1-4])(be|le)\}" + _HEX, re.IGNORECASE)
_USUAL_SECONDS = 600
# The shortest period at each spreading factor that keeps an 11-byte uplink to 30 s of air a day,
# which is The Things Network's fair use.
_FAIR_SECONDS = {7: 178, 8: 326, 9: 593, 10: 1068, 11: 2371, 12: 4270}
_GAPS = 3  # between uplinks, of which the median is a device's period


def paths(decoded: str, quantity: str) -> tuple[str, ...]:
    return tuple(f"{decoded}.{key}" for key in _KEYS.get(quantity.lower(), (quantity,)))


class _DownlinkLayout:
    """The bytes of a downlink, from a maker's name or a template."""

    def __init__(self, downlink: str, port: int | None) -> None:
        text, usual_port, longest = _MAKERS.get(downlink.lower(), (downlink, 0, 2**31 - 1))
        if not (template := _TEMPLATE.fullmatch(text.replace(" ", ""))):
            raise InputError(
                f"downlink is one of {', '.join(_MAKERS)}, or hexadecimal bytes such as "
                f"01{{seconds:3be}}, not {text!r}"
            )
        self.port = port or usual_port
        if not 1 <= self.port <= 223:
            raise InputError("this downlink needs a downlink-port, from 1 to 223")
        self._before, unit, size, end, self._after = (part.lower() for part in template.groups())
        self._size = int(size)
        self._order: Literal["big", "little"] = "big" if end == "be" else "little"
        self.step = 60 if unit == "minutes" else 1
        self.longest = min(longest, (256**self._size - 1) * self.step)

    def in_base64(self, seconds: int) -> str:
        number = (min(seconds, self.longest) // self.step).to_bytes(self._size, self._order)
        return base64.b64encode(bytes.fromhex(self._before + number.hex() + self._after)).decode()


@dataclass
class _Device:
    """`own` is the period that it had before it was first told, or 0 if nobody knows."""

    downlink: str | None = None
    spreading_factor: int = 0
    own: int | None = None
    last: tuple[float, int | None] | None = None  # an uplink's time and frame counter
    gaps: list[float] = field(default_factory=list)

    def note_uplink(self, time: float, counter: int | None) -> None:
        """The frame counter shows how many uplinks were lost since the last."""
        if self.own is not None:
            return
        earlier, earlier_counter = self.last or (time, None)
        self.last = time, counter
        frames = counter - earlier_counter if counter and earlier_counter else 1
        if time > earlier and frames > 0:
            self.gaps.append((time - earlier) / frames)
        if len(self.gaps) == _GAPS:
            seconds = statistics.median(self.gaps)
            self.own = 10 * round(seconds / 10)  # less the jitter of the network


class Downlinks(Driver):
    """A device's `original` has its own period, and its downlink if that depends on its model.

    An earlier release recorded only the name of the downlink.
    """

    key = "downlink"
    shortest = 60
    queued = True
    _base: str
    _leaf: str
    _model_path: str
    _counter_path: str
    _spreading_path: str

    def __post_init__(self) -> None:
        self._is_milesight = (self.table.downlink or "").lower() == "milesight"
        if self.table.downlink is not None:
            self.longest = self._layout(None).longest

    @property
    def steers(self) -> bool:
        """A device hears a command only after its next uplink, which is too late for `ahead`."""
        return self.control == "interval" and self.table.downlink is not None

    def tell(self, address: Address, reporting: Reporting) -> list[Command]:
        return self._command(address, reporting.seconds, self._of(address.id).downlink)

    def undo(self, address: Address, original: Any) -> list[Command]:
        downlink = first([original], "downlink") or original
        return self._command(address, self.table.own_interval or _period_in(original), downlink)

    def is_guess(self, original: Any) -> bool:
        return not (self.table.own_interval or _period_in(original))

    def nearest(self, device: str, wanted: Reporting) -> Reporting:
        """Never more often than it did by itself, or than is fair."""
        known = self._of(device)
        own = self.table.own_interval or known.own or 0
        floor = max(own, _FAIR_SECONDS.get(known.spreading_factor, 0))
        step = self._layout(known.downlink).step
        seconds = (super().nearest(device, wanted).seconds or step) // step * step
        return Reporting(min(max(seconds, math.ceil(floor / step) * step), self.longest))

    def original(self, device: str) -> Any:
        known = self._of(device)
        return {"downlink": known.downlink, "seconds": known.own}

    def recall(self, device: str, original: Any) -> None:
        self.facts.setdefault(device, _Device()).own = _period_in(original)

    def note_reading(self, device: str, content: Any) -> None:
        known = self.facts.setdefault(device, _Device())
        if self._is_milesight:
            in_minutes = _MILESIGHT_IN_MINUTES.search(str(first([content], self._model_path)))
            known.downlink = "milesight-minutes" if in_minutes else "milesight"
        if type(factor := first([content], self._spreading_path)) is int:
            known.spreading_factor = factor
        counter = first([content], self._counter_path)
        if time := seconds_of(first([content], self.table.time_path)):
            known.note_uplink(time, counter if type(counter) is int else None)

    def is_observing(self, device: str) -> bool:
        return not self.table.own_interval and self._of(device).own is None

    def can_reach(self, address: Address) -> bool:
        has_layout = self._of(address.id).downlink or not self._is_milesight
        return bool(address.app and has_layout) and not self.is_observing(address.id)

    def _of(self, device: str) -> _Device:
        known: _Device = self.facts.get(device, _Device())
        return known

    def _layout(self, name: Any) -> _DownlinkLayout:
        downlink = str(name) if str(name) in _MAKERS else self.table.downlink
        return _DownlinkLayout(downlink or "", self.table.downlink_port)

    def _command(self, address: Address, seconds: int | None, name: Any) -> list[Command]:
        layout = self._layout(name)
        message = self._wrap(address.id, layout.port, layout.in_base64(seconds or _USUAL_SECONDS))
        (topic,) = under(self.table.prefix, self._base, self._leaf)
        return [Command(topic_for(topic, address), orjson.dumps(message))]

    def _wrap(self, device: str, port: int, data: str) -> dict[str, Any]:
        raise NotImplementedError


def _period_in(original: Any) -> int:
    seconds = first([original], "seconds")
    return seconds if type(seconds) is int and seconds > 0 else 0
