"""Tasmota: a board may have several probes. It reports at a period, or sleeps until a set time."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from gfs_stream.base.errors import InputError
from gfs_stream.devices.driver import MOST_DEVICES, Command, Driver, Listener, Reply, Reporting
from gfs_stream.devices.table import Devices
from gfs_stream.devices.wire.paths import find, first
from gfs_stream.devices.wire.pattern import Address, Pattern, topic_for, under
from gfs_stream.devices.wire.payloads import content_of
from gfs_stream.devices.wire.records import Record, as_names, by_paths, seconds_of

_UNITS = {"temperature": "TempUnit", "dewpoint": "TempUnit", "pressure": "PressureUnit"}
_USUAL_TELE_PERIOD = 300
_CLOCK_IS_SET = 1e9
_MARGIN = 20  # seconds from its reading until it sleeps, and the 5 that it always leaves
# How far from the middle of its tick a board may wake, in ticks, with a new number and with the
# one that it has. More room saves writes to its flash, and risks a reading in the wrong tick.
_NEW_NUMBER_TOLERANCE = 0.25
_SAME_NUMBER_TOLERANCE = 0.35


def fields(quantity: str, prefix: str | None) -> dict[str, Any]:
    # `Time` is no timestamp to go by: it is when the message was sent, and goes back in autumn.
    return {
        "reading_topic": under(prefix, "tele", "{id}/SENSOR"),
        "reading_path": (quantity if "." in quantity else f"*.{quantity}",),
        "unit_path": _UNITS.get(quantity.rpartition(".")[2].lower()),
        "records": _records,
        "availability_topic": under(prefix, "tele", "{id}/LWT"),
        "battery_topic": under(prefix, "tele", "{id}/STATE"),
        "battery_path": "BatteryPercentage",
    }


def _records(table: Devices, board: str, content: Any) -> Iterator[Record]:
    """Only a probe's `Id` is stable: its key, as in `DS18B20-1`, changes with their number."""
    if not isinstance(content, dict):
        yield from by_paths(table, board, content)
        return
    sensor, _, key = table.reading_path[0].partition(".")
    if sensor == "*":
        content = _without_internal_sensors(content)
    records = list(by_paths(table, board, content))
    sensors = [
        part
        for name, part in content.items()
        if sensor.lower() in ("*", name.lower()) and find(part, key)
    ]
    if len(sensors) != len(records):
        yield from records
        return
    for part, record in zip(sensors, records, strict=True):
        serial = "".join(as_names(first([part], "Id")))[:100]
        yield record._replace(probe=serial if serial.isprintable() else "")


def _without_internal_sensors(content: dict[str, Any]) -> dict[str, Any]:
    """`ESP32` is the chip's own temperature. Beside an energy meter, `ANALOG` is the relay's."""
    internal = ("ESP32", "ANALOG") if "ENERGY" in content else ("ESP32",)
    return {name: part for name, part in content.items() if name not in internal}


@dataclass
class _Board:
    sleeps: bool = False
    load: str | None = None  # what it switches or meters
    clock: float | None = None  # its local time at its last reading
    number: int | None = None  # the DeepSleepTime that it was last sent
    leftovers: set[str] = field(default_factory=set)  # commands that the broker retains for it


def tasmota_driver(table: Devices, control: str, facts: dict[str, Any]) -> Driver:
    command = (table.downlink or "TelePeriod").lower()
    if command not in ("teleperiod", "deepsleeptime"):
        raise InputError(f"Tasmota's downlink is TelePeriod or DeepSleepTime, not {command!r}")
    stays_awake = control != "ahead" and command == "teleperiod"
    return (TelePeriod if stays_awake else DeepSleep)(table, control, facts)


class _Setting(Driver):
    """A number that a board stores. Its `original` is the number that it had."""

    @property
    def steers(self) -> bool:
        return self.control in ("ahead", "interval")

    def tell(self, address: Address, reporting: Reporting) -> list[Command]:
        """What a release left retained would undo the new number at every wake, so it goes."""
        board = self._board(address.id)
        # What gives a board its own sleep back must stay, unless we now set its sleep.
        names = board.leftovers & ({self.key} if self.key == "TelePeriod" else board.leftovers)
        commands = [self._command(address, name, "", True) for name in sorted(names)]
        board.leftovers -= names
        board.number = reporting.seconds
        return [*commands, self._command(address, self.key, reporting.seconds)]

    def listeners(self) -> dict[str, Listener]:
        if not self.steers:
            return {}
        return {
            self._topic("cmnd", self.key): partial(self._note_leftover, self.key),
            self._topic("cmnd", "Backlog"): partial(self._note_leftover, "Backlog"),
        }

    def _note_leftover(
        self, name: str, address: Address, payload: bytes, retained: bool
    ) -> list[Reply]:
        if retained and payload and (name != "Backlog" or b"; DeepSleepTime " in payload):
            self._board(address.id).leftovers.add(name)
        return []

    def _note_answer(
        self, path: str, address: Address, payload: bytes, retained: bool
    ) -> Iterator[Reply]:
        seconds = first([content_of(payload)], path)
        if type(seconds) is int and not retained:
            yield Reply(address.id, original=seconds)

    def _own_seconds(self, original: Any) -> int | None:
        is_valid = type(original) is int and original >= self.shortest
        return self.table.own_interval or (original if is_valid else None)

    def _leave(self, address: Address, name: str, payload: object) -> Command:
        """Retained, so that it reaches a board that is asleep or offline."""
        self._board(address.id).leftovers.add(name)
        return self._command(address, name, payload, True)

    def _command(self, address: Address, name: str, payload: object, keep: bool = False) -> Command:
        return Command(topic_for(self._topic("cmnd", name), address), str(payload).encode(), keep)

    def _topic(self, kind: str, leaf: str) -> str:
        """`kind` is what Tasmota calls the prefix: cmnd, stat or tele."""
        base, found = re.subn(r"(?<![^/])tele(?![^/])", kind, self.table.prefix or "")
        usual = self.table.prefix if kind == "tele" else None
        return under(base if found else usual, kind, f"{{id}}/{leaf}")[0]

    def _board(self, device: str, to_note: bool = True) -> _Board:
        """Of a board for which there is no room, the worst is assumed."""
        if len(self.facts) >= MOST_DEVICES and device not in self.facts:
            return _Board(load="perhaps a relay")
        board: _Board = (self.facts.setdefault if to_note else self.facts.get)(device, _Board())
        return board


class TelePeriod(_Setting):
    """The board stays awake and connected."""

    key = "TelePeriod"
    shortest = 10
    longest = 3600

    def undo(self, address: Address, original: Any) -> list[Command]:
        return [self._leave(address, self.key, self._own_seconds(original) or _USUAL_TELE_PERIOD)]

    def ask(self, address: Address) -> list[Command]:
        return [self._command(address, "Status", 3)]

    def listeners(self) -> dict[str, Listener]:
        answer = partial(self._note_answer, "StatusLOG.TelePeriod")
        return super().listeners() | (
            {self._topic("stat", "STATUS3"): answer} if self.steers else {}
        )


class DeepSleep(_Setting):
    """A number above 0 is never retained: on arrival it starts the countdown to sleep, which ends
    before the board has sent its reading."""

    key = "DeepSleepTime"
    shortest = 11
    longest = 86_400

    @property
    def shortest_tick(self) -> int:
        return 2 * _MARGIN

    def undo(self, address: Address, original: Any) -> list[Command]:
        """The board is kept awake. If it had a sleep of its own, it takes that up ten seconds
        later, when its reading is out, and itself clears both retained commands."""
        stay_awake = self._leave(address, self.key, 0)
        if (seconds := self._own_seconds(original)) is None:
            return [stay_awake]
        # Publish2 retains, and takes # for a space. An empty Backlog cancels the steps after it.
        clear = "Publish2 " + stay_awake.topic.removesuffix(self.key).replace(" ", "#")
        steps = f"Delay 100; {clear}{self.key}; {self.key} {seconds}; {clear}Backlog"
        return [stay_awake, self._leave(address, "Backlog", steps)]

    def is_guess(self, original: Any) -> bool:
        return original != 0 and self._own_seconds(original) is None

    def original(self, device: str) -> Any:
        return None if self.sleeps_already(device) else 0

    def ask(self, address: Address) -> list[Command]:
        return [self._command(address, self.key, "")]

    def sleeps_already(self, device: str) -> bool:
        """A board with a load, that we have told to wake, says so only until it has woken."""
        board = self._board(device, to_note=False)
        return board.sleeps and not (board.load and board.leftovers == {self.key})

    def load(self, device: str) -> str | None:
        """What would stop working while the board sleeps."""
        return self._board(device, to_note=False).load

    def aim(self, device: str, sleep: float, ticks: int, tick: float) -> tuple[int, float]:
        """Told N, a board wakes at the next multiple of N on its local clock, and 5% of N later.

        It writes a changed N to its flash. So it keeps its N while that wakes it in the right
        tick, and a new N is the one that will serve for the most wakes.
        """
        board = self._board(device)
        if board.clock is None or not _MARGIN < sleep < self.longest:
            return super().aim(device, sleep, ticks, tick)
        if board.number:
            same = float(_sleeps(np.array(board.number), board.clock))
            if abs(same - sleep) <= _SAME_NUMBER_TOLERANCE * tick:
                return board.number, same
        tolerance = _NEW_NUMBER_TOLERANCE * tick
        for reach in 1.2, 4, 50:
            most = min(reach * max(sleep, ticks * tick), self.longest)
            numbers = np.arange(max(int(sleep / 1.1), self.shortest), int(most) + 1)
            sleeps = _sleeps(numbers, board.clock)
            misses = np.abs(sleeps - sleep)
            if misses.min() <= tolerance:
                break
        is_good = misses <= max(tolerance, misses.min())
        # Each wake on the same number comes a little later in its tick, or a little earlier.
        slips = numbers - ticks * tick
        room = _SAME_NUMBER_TOLERANCE * tick - np.sign(slips) * np.where(is_good, sleeps - sleep, 0)
        best = np.where(is_good, room / (np.abs(slips) + 0.1), -np.inf).argmax()
        return int(numbers[best]), float(sleeps[best])

    def note_reading(self, device: str, content: Any) -> None:
        board = self._board(device)
        time = first([content], "Time")
        clock = seconds_of(time[:19]) if isinstance(time, str) else None
        board.clock = clock if clock and clock >= _CLOCK_IS_SET else None
        if first([content], "ENERGY") is not None:
            board.load = board.load or "an energy meter"

    def listeners(self) -> dict[str, Listener]:
        if not self.steers:
            return {}
        return super().listeners() | {
            "tasmota/discovery/+/config": self._note_discovery,
            self._topic("tele", "STATE"): self._note_state,
            self._topic("tele", "DeepSleep"): self._note_sleep,
            self._topic("stat", "RESULT"): partial(self._note_answer, self.key),
        }

    def _note_discovery(self, _: Address, payload: bytes, retained: bool) -> Iterator[Reply]:
        config = content_of(payload)
        if not isinstance(config, dict) or not isinstance(name := config.get("t"), str):
            return
        # A board's id is what its full topic has in the place of `{id}`.
        full = str(config.get("ft")).replace("%topic%", name).replace("%prefix%", "tele")
        address = Pattern(self._topic("tele", "SENSOR")).address_in(full.rstrip("/") + "/SENSOR")
        device = address.id if address and "%" not in full else name
        board = self._board(device)
        board.sleeps = config.get("dslp") == 1
        if isinstance(relays := config.get("rl"), list) and any(relays):
            board.load = "a relay"
        yield Reply(device)

    def _note_state(self, address: Address, payload: bytes, retained: bool) -> Iterator[Reply]:
        state = content_of(payload)
        if isinstance(state, dict) and any(re.fullmatch(r"POWER\d*", key) for key in state):
            self._board(address.id).load = "a relay"
            yield Reply(address.id)

    def _note_sleep(self, address: Address, payload: bytes, retained: bool) -> Iterator[Reply]:
        """A board says so as it falls asleep. A retained message may be years old."""
        if payload and not retained:
            self._board(address.id).sleeps = True
            yield Reply(address.id)


def _sleeps(numbers: np.ndarray[Any, Any], clock: float) -> np.ndarray[Any, Any]:
    """How long a board sleeps on each of these numbers; infinite where that cannot be told."""
    left = numbers - int(clock) % numbers
    return np.where(left > _MARGIN, left + 0.05 * numbers, np.inf)
