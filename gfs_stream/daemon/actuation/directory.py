"""Which device each node is: its name, its address, its tables, and so how it is steered."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from gfs_stream.base.errors import InputError
from gfs_stream.daemon.actuation import silence, sparing
from gfs_stream.daemon.actuation.description import Description, describe
from gfs_stream.daemon.actuation.ledger import Origin, Told
from gfs_stream.daemon.ingest.batch import Kind
from gfs_stream.daemon.settings import Settings
from gfs_stream.devices.commands import driver_for
from gfs_stream.devices.commands.driver import Driver, Listener
from gfs_stream.devices.table import Devices
from gfs_stream.devices.wire.pattern import Address, Pattern
from gfs_stream.engine.nodes.modes import mode_of


class Profile(NamedTuple):
    """How a node is steered just now, and what the engine is to know of it.

    `spared` says why its `control` is `none`, unless that is what the user asked for. `drivers`
    are those that can tell its device, by the name of their quantity.
    """

    control: str
    kind: Kind
    drivers: dict[str, Driver]
    spared: str | None = None


class Directory:
    """It is for one set of settings, and takes over what an `earlier` one knew of devices.

    `entries` are the ledger's, and `facts` what drivers have heard, by their tables' sources.
    `is_plain` says that every node is steered alike, on the daemon's own topics.
    """

    def __init__(self, settings: Settings, earlier: "Directory | None" = None) -> None:
        self.settings = settings
        self.origins: dict[str, Origin] = dict(earlier.origins) if earlier else {}
        self.entries: dict[str, Told] = earlier.entries if earlier else {}
        self.facts: dict[str, dict[str, Any]] = earlier.facts if earlier else {}
        self.quantities = [self._quantity_of(table) for table in settings.devices]
        self._successors = {node: name for name, node in settings.aliases.items()}
        if len(self._successors) < len(settings.aliases):
            raise InputError("two aliases stand for the same node")
        self.listed = frozenset(name for table in settings.devices for name in table.nodes)
        self._descriptions: dict[tuple[tuple[int, ...], str | None], Description] = {}
        self._at: dict[Address, set[str]] = {}
        for name, origin in self.origins.items():
            self._at.setdefault(origin.address, set()).add(name)
        self.is_plain = not (settings.devices or settings.included or settings.excluded)
        self._plain = Profile(settings.control, Kind(), {})

    def node_of(self, name: str) -> str | None:
        """None for a device that another has taken the place of."""
        return self.settings.aliases.get(name, None if name in self._successors else name)

    def device_of(self, node: str) -> str:
        return self._successors.get(node, node)

    def origin_of(self, node: str) -> Origin:
        """A node that has not been heard may still be one that a system has announced."""
        if origin := self.origins.get(node):
            return origin
        device = self.device_of(node)
        sources = (source for source, facts in self.facts.items() if device in facts)
        return Origin(Address(device), frozenset(sources))

    def nodes_at(self, address: Address) -> Iterable[str]:
        return self._at.get(address, ())

    def sharing_with(self, node: str) -> set[str]:
        """The node, and the other nodes of its device."""
        return {node, *self.nodes_at(self.origin_of(node).address)}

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

    def told(self, node: str) -> Told | None:
        """What its present device has been told, perhaps on behalf of another of its nodes."""
        address = self.origin_of(node).address
        entries = (self.entries.get(name) for name in (node, *self.nodes_at(address)))
        found = [entry for entry in entries if entry and entry.origin.address == address]
        return max(found, key=lambda entry: entry.by_driver, default=None)

    def description_of(
        self, node: str, sources: frozenset[str] | None = None, control: str | None = None
    ) -> Description:
        """From the tables that list it, and those without a list that it was heard through.

        With `control`, its drivers are those that it would have under that control.
        """
        if sources is None:
            sources = self.origin_of(node).sources
        settings = self.settings
        numbers = tuple(
            number
            for number, table in enumerate(settings.devices)
            if (node in table.listed if table.nodes else table.source in sources)
        )
        if (numbers, control) not in self._descriptions:
            tables = [(settings.devices[n], self.quantities[n]) for n in numbers]
            self._descriptions[numbers, control] = describe(settings, tables, self.facts, control)
        return self._descriptions[numbers, control]

    def profile_of(self, node: str, sources: frozenset[str] | None = None) -> Profile:
        if self.is_plain:
            return self._plain
        settings = self.settings
        description = self.description_of(node, sources)
        device = self.origin_of(node).address.id
        told = self.told(node)
        spared = sparing.reason(settings, description, self.names_of(node), device, told)
        drivers = {
            quantity: driver
            for quantity, driver in description.drivers.items()
            if driver.steers and not (spared or driver.obstacle(device))
        }
        control = "none" if spared else description.control
        obeyed = "none" if told and told.is_unresponsive and drivers else control
        thresholds, heartbeat = silence.in_force(settings, description, obeyed, device, told)
        # The engine is given a control only where it would not arrive at that one by itself.
        own = description.own_control
        is_implied = mode_of(own, bool(thresholds), settings.control).control == obeyed
        is_implied |= node in settings.excluded and settings.control == "now"
        kind = Kind(own if is_implied else obeyed, thresholds, heartbeat)
        return Profile(control, kind, drivers, spared)

    def names_of(self, node: str) -> set[str]:
        """Every name by which a user may mean its device."""
        return {self.origin_of(node).address.id, self.device_of(node), *self.sharing_with(node)}

    def heartbeat_of(self, node: str, quantity: int) -> float | None:
        """The longest time between its reports, in seconds, if its system says so."""
        driver = self.description_of(node).drivers.get(self.settings.names[quantity])
        reporting = driver and driver.in_force(self.origin_of(node).address.id)
        return reporting.seconds if reporting else None

    def listeners(self) -> Iterator[tuple[Driver, Pattern, Listener]]:
        """What the tables' drivers listen to, under any control that a node may have."""
        settings = self.settings
        controls = {
            settings.control,
            *(table.control for table in settings.devices if table.control),
        }
        seen = set()
        for table, control in itertools.product(settings.devices, sorted(controls)):
            driver = driver_for(table, control, self.facts.setdefault(table.source, {}))
            for text, listener in driver.listeners().items() if driver else ():
                if driver and (use := (table.source, text, driver.key)) not in seen:
                    seen.add(use)
                    yield driver, Pattern(text, needs_id=False), listener

    def templates_for(self, node: str) -> Iterator[tuple[Devices, str]]:
        """The tables whose `command-topic` reaches it, with that topic."""
        for table in self.settings.devices:
            topic = table.command_topic
            if topic and table.covers(node) and (table.control or self.settings.control) == "now":
                origin = self.origin_of(node)
                if "{app}" not in topic or table.source in origin.sources:
                    yield table, topic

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
