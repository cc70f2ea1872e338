"""What every family's commands have in common."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

from gfs_stream.devices.table import Devices
from gfs_stream.devices.wire.pattern import Address

MOST_DEVICES = 100_000  # of which facts are kept, since a flood of names may bring any number


class Command(NamedTuple):
    topic: str
    payload: bytes
    retain: bool = False


class Reporting(NamedTuple):
    """How a device reports: every `seconds`, and in between whenever it moves by `change`."""

    seconds: int | None
    change: float | None = None


class Reply(NamedTuple):
    """News of a device. `accepted` is None unless it answers a command.

    `original` is its answer to `Driver.ask`. One that `has_restarted` may have lost its settings.
    """

    device: str
    accepted: bool | None = None
    reason: str = ""
    original: Any = None
    has_restarted: bool = False


Listener: TypeAlias = Callable[[Address, bytes, bool], Iterable[Reply]]
"""Takes the address in a message's topic, its payload, and whether it was retained."""


@dataclass(eq=False)
class Driver:
    """Tells one table's devices how to report, and undoes it. It does no I/O.

    `facts` is what has been heard about devices, by their ids. The tables of one system share it,
    and it outlasts a reload.
    """

    table: Devices
    control: str
    facts: dict[str, Any] = field(default_factory=dict)

    key = ""  # names the setting in the ledger, from run to run
    shortest = 1
    longest = 2**31 - 1
    unit = ""  # of a `change`; empty for the readings' own unit
    queued = False  # a command waits for the device, so it need not follow a reading
    acknowledges = False  # every command gets a `Reply`
    allows_for_sleep = False  # its system never calls a device offline that only sleeps

    def __post_init__(self) -> None:
        """Work out what depends on the table. Raises `InputError` if its keys make no sense."""

    @property
    def steers(self) -> bool:
        """False if it has no command for this control, and only listens."""
        return True

    @property
    def shortest_tick(self) -> int:
        return self.shortest

    def tell(self, address: Address, reporting: Reporting) -> list[Command]:
        raise NotImplementedError

    def undo(self, address: Address, original: Any) -> list[Command]:
        """`original` is what was recorded before the first `tell`, or None."""
        raise NotImplementedError

    def is_guess(self, original: Any) -> bool:
        """Whether `undo` cannot know what the device had."""
        return False

    def is_unchanged(self, device: str, original: Any) -> bool:
        """Whether its system says that it still has its `original`, so that `undo` may fail."""
        return False

    def nearest(self, device: str, wanted: Reporting) -> Reporting:
        """What the device can be told. A change is rounded down, unless it is below a floor."""
        seconds = min(max(wanted.seconds or self.longest, self.shortest), self.longest)
        return Reporting(seconds, wanted.change)

    def aim(self, device: str, sleep: float, ticks: int, tick: float) -> tuple[int, float]:
        """The number to send for a sleep of so many seconds, and the sleep that will come of it.

        The sleep lasts about `ticks`, each `tick` seconds long.
        """
        number = min(max(round(sleep), self.shortest), self.longest)
        return number, number

    def original(self, device: str) -> Any:
        """What `undo` will need, as JSON; None if it is not known."""
        return None

    def recall(self, device: str, original: Any) -> None:
        """The device has been told before, so only its recorded `original` says what it had."""

    def is_observing(self, device: str) -> bool:
        """Whether it is left alone for now, until its own period is known."""
        return False

    def delay(self, device: str) -> float:
        """The seconds for which its system may hold a change back."""
        return 0.0

    def sleeps(self, device: str) -> bool:
        """Whether it disconnects between reports, so that its `offline` says nothing."""
        return False

    def ask(self, address: Address) -> list[Command]:
        """The question that a device answers with its `original`."""
        return []

    def in_force(self, device: str) -> Reporting | None:
        """How the device reports, if its system says so."""
        return None

    def obstacle(self, device: str) -> str | None:
        """Why this device cannot be told."""
        return None

    def can_reach(self, address: Address) -> bool:
        """False until a reading has said all that a command needs."""
        return True

    def listeners(self) -> dict[str, Listener]:
        """By topic, which may have `{id}` in it."""
        return {}

    def note_reading(self, device: str, content: Any) -> None:
        """See a message that had a reading."""
