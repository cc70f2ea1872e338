"""Which device each node is: its name on the wire, its address and the tables that describe it."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple, TypeAlias

from gfs_stream.base.errors import InputError
from gfs_stream.daemon.ingest import Kind
from gfs_stream.daemon.settings import Settings
from gfs_stream.devices.pattern import Address
from gfs_stream.devices.table import Devices
from gfs_stream.devices.timers import Timer

TableTimers: TypeAlias = tuple[tuple[Devices, Timer], ...]


class Origin(NamedTuple):
    """Where a node was heard. Several nodes may share a device, and so an address."""

    address: Address
    sources: frozenset[str] = frozenset()


class Profile(NamedTuple):
    """What follows from a node's tables."""

    kind: Kind
    control: str
    timers: TableTimers


class Directory:
    """For one set of settings. `origins` outlasts it."""

    def __init__(self, settings: Settings, origins: dict[str, Origin]) -> None:
        self.settings, self.origins = settings, origins
        self.quantities = [self._quantity_of(table) for table in settings.devices]
        self._successors = {node: name for name, node in settings.aliases.items()}
        if len(self._successors) < len(settings.aliases):
            raise InputError("two aliases stand for the same node")
        self.listed = frozenset(name for table in settings.devices for name in table.nodes)
        self._profiles: dict[tuple[int, ...], Profile] = {}
        self._at: dict[Address, set[str]] = {}
        for name, origin in origins.items():
            self._at.setdefault(origin.address, set()).add(name)

    def node_of(self, name: str) -> str | None:
        """None for a device that another has taken the place of."""
        return self.settings.aliases.get(name, None if name in self._successors else name)

    def device_of(self, node: str) -> str:
        return self._successors.get(node, node)

    def origin_of(self, node: str) -> Origin:
        return self.origins.get(node) or Origin(Address(self.device_of(node)))

    def nodes_at(self, address: Address) -> Iterable[str]:
        return self._at.get(address, ())

    def note(self, node: str, address: Address, sources: frozenset[str]) -> None:
        known = self.origins.get(node)
        if known is not None and known.address == address:
            if sources <= known.sources:
                return
            sources |= known.sources
        self.forget(node)
        self.origins[node] = Origin(address, sources)
        self._at.setdefault(address, set()).add(node)

    def forget(self, node: str) -> None:
        if (origin := self.origins.pop(node, None)) is not None:
            self._at[origin.address].discard(node)
            if not self._at[origin.address]:
                del self._at[origin.address]

    def profile_of(self, node: str, sources: frozenset[str] | None = None) -> Profile:
        """From the tables that list it, and those without a list that it was heard through."""
        if sources is None:
            sources = self.origins[node].sources if node in self.origins else frozenset()
        tables = self._tables_of(node, sources)
        if tables not in self._profiles:
            self._profiles[tables] = self._profile(tables)
        return self._profiles[tables]

    def templates_for(self, node: str) -> Iterator[tuple[Devices, str]]:
        """The tables whose `command-topic` reaches it, with that topic."""
        for table in self.settings.devices:
            topic = table.command_topic
            if topic and table.covers(node) and (table.control or self.settings.control) == "now":
                origin = self.origin_of(node)
                if "{app}" not in topic or table.source in origin.sources:
                    yield table, topic

    def timers_of(self, node: str, sources: frozenset[str], control: str) -> TableTimers:
        """As they would be under another control than the present one."""
        return self._profile(self._tables_of(node, sources), control).timers

    def _tables_of(self, node: str, sources: frozenset[str]) -> tuple[int, ...]:
        return tuple(
            number
            for number, table in enumerate(self.settings.devices)
            if (node in table.listed if table.nodes else table.source in sources)
        )

    def _profile(self, numbers: tuple[int, ...], control: str | None = None) -> Profile:
        tables = [(self.settings.devices[n], self.quantities[n]) for n in numbers]
        own = next((table.control for table, _ in tables if table.control), None)
        control = control or own or self.settings.control
        thresholds, timers = {}, {}
        for table, quantity in reversed(tables):  # the first table of a quantity counts
            if table.threshold is not None:
                thresholds[quantity] = table.threshold
            if (timer := table.timer(control)) is not None:
                timers[quantity] = table, timer
        return Profile(Kind(own, thresholds), control, tuple(timers[q] for q in sorted(timers)))

    def _quantity_of(self, table: Devices) -> int:
        names = self.settings.quantities
        if len(names) < 2 or table.quantity is None:
            return 0
        folded = [name.casefold() for name in names]
        if table.quantity.casefold() not in folded:
            raise InputError(
                f"devices are read for {table.quantity!r}, which is none of {', '.join(names)}: "
                f"say which it is, as in {names[0]}={table.quantity}"
            )
        return folded.index(table.quantity.casefold())
