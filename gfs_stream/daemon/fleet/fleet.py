"""The record of each node's device, and what follows from it under the settings in force."""

import copy
import itertools
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from gfs_stream.base.errors import InputError
from gfs_stream.daemon.core.batch import Kind
from gfs_stream.daemon.core.settings import Settings
from gfs_stream.daemon.fleet import silence, sparing
from gfs_stream.daemon.fleet.description import Description, describe
from gfs_stream.daemon.fleet.device import Device, Origin, Setting, Told
from gfs_stream.daemon.fleet.sensor_facts import SensorFacts
from gfs_stream.daemon.fleet.units import QuantityUnit
from gfs_stream.devices.driver import Driver, Listener
from gfs_stream.devices.families import driver_for
from gfs_stream.devices.table import Devices
from gfs_stream.devices.wire.pattern import Address, Pattern
from gfs_stream.devices.wire.topics import Topics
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


class Fleet:
    """`fleet[node]` is a node's record. It is made when first asked for, and outlasts a reload.

    `facts` is what drivers have heard, by their tables' sources. `is_plain` says that every node
    is steered alike, on the daemon's own topics. `folded` has the names with a dot, by what a
    broker that takes it for a slash makes of them. `on_change` says that the ledger needs writing.
    """

    def __init__(self, settings: Settings, folder: Path | None = None) -> None:
        self.topics = Topics(settings.network)
        self.folder = folder
        self.devices: dict[str, Device] = {}
        self.facts: dict[str, dict[str, Any]] = {}
        self.sensors = SensorFacts(folder)
        self.folded: dict[str, str] = {}
        self.on_change: Callable[[], None] = lambda: None
        self._at: dict[Address, set[str]] = {}
        self.configure(settings)

    def __getitem__(self, node: str) -> Device:
        if node not in self.devices:
            self.devices[node] = Device(node)
        return self.devices[node]

    def configure(self, settings: Settings) -> "Fleet":
        """Returns the same records under the old settings, to undo what was done under those."""
        before = copy.copy(self)
        self.settings = settings
        self.quantities = [self._quantity_of(table) for table in settings.devices]
        self._successors = {node: name for name, node in settings.aliases.items()}
        if len(self._successors) < len(settings.aliases):
            raise InputError("two aliases stand for the same node")
        self.listed = frozenset(name for table in settings.devices for name in table.nodes)
        self._descriptions: dict[tuple[tuple[int, ...], str | None], Description] = {}
        self.is_plain = not (settings.devices or settings.included or settings.excluded)
        self._plain = Profile(settings.control, Kind(), {})
        units = {}
        for place, name in enumerate(settings.names):
            pairs = zip(settings.devices, self.quantities, strict=True)
            tables = [table for table, quantity in pairs if quantity == place]
            units[name] = QuantityUnit(settings, place, tables, self.sensors)
        self.units = units
        return before

    def unit_of(self, quantity: str) -> str | None:
        return self.units[quantity].symbol

    def node_of(self, name: str) -> str | None:
        """None for a device that another has taken the place of."""
        return self.settings.aliases.get(name, None if name in self._successors else name)

    def node_in_topic(self, name: str) -> str | None:
        return self.node_of(self.folded.get(name, name))

    def device_of(self, node: str) -> str:
        return self._successors.get(node, node)

    def origin_of(self, node: str) -> Origin:
        """A node that has not been heard may still be one that a system has announced."""
        if (known := self.devices.get(node)) and known.origin:
            return known.origin
        device = self.device_of(node)
        sources = (source for source, facts in self.facts.items() if device in facts)
        return Origin(Address(device), frozenset(sources))

    def nodes_at(self, address: Address) -> Iterable[str]:
        return self._at.get(address, ())

    def sharing_with(self, node: str) -> set[str]:
        """The node, and the other nodes of its device."""
        return {node, *self.nodes_at(self.origin_of(node).address)}

    def note(self, node: str, address: Address, sources: frozenset[str]) -> None:
        known = self[node].origin
        if known is not None and known.address == address:
            if sources <= known.sources:
                return
            sources |= known.sources
        self.forget(node)
        self[node].origin = Origin(address, sources)
        self._at.setdefault(address, set()).add(node)

    def forget(self, node: str) -> None:
        """Where it was heard."""
        if (origin := self[node].origin) is not None:
            self[node].origin = None
            self._at[origin.address].discard(node)
            if not self._at[origin.address]:
                del self._at[origin.address]

    def keep_only(self, is_wanted: Callable[[str], bool]) -> None:
        """A flood of names must leave nothing behind. What has yet to be undone stays."""
        for node, device in list(self.devices.items()):
            if not (is_wanted(node) or device.told or device.timer):
                self.forget(node)
                del self.devices[node]

    def entry(self, node: str) -> Told | None:
        """What the ledger has under this node, which may be of a device that it no longer has."""
        return self.devices[node].told if node in self.devices else None

    def entries(self) -> dict[str, Told]:
        return {node: device.told for node, device in self.devices.items() if device.told}

    def entries_at(self, address: Address) -> dict[str, Told]:
        nodes = self.node_of(address.id) or address.id, *self.nodes_at(address)
        entries = ((node, self.entry(node)) for node in nodes)
        return {node: told for node, told in entries if told and told.origin.address == address}

    def told(self, node: str) -> Told | None:
        """What its present device has been told, perhaps on behalf of another of its nodes."""
        address = self.origin_of(node).address
        entries = map(self.entry, (node, *self.nodes_at(address)))
        found = [entry for entry in entries if entry and entry.origin.address == address]
        return max(found, key=lambda entry: entry.by_driver, default=None)

    def settings_at(self, address: Address) -> dict[str, Setting]:
        """A device's settings, by `Driver.key`. It has none unless it is in the ledger."""
        return next((self[node].settings for node in self.entries_at(address)), {})

    def record(self, node: str, told: Told | None) -> None:
        """Enter a node in the ledger, or strike it with None."""
        device = self[node]
        if device.told == told:
            return
        if told is None:
            device.settings = {}
        elif device.told is None or device.told.origin.address != told.origin.address:
            device.settings = self.settings_at(told.origin.address)
        device.told = told
        self.on_change()

    def reports_on_change(self, node: str) -> bool:
        profile = self.profile_of(node)
        return profile.control == "change" or bool(profile.kind.thresholds)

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
        if told and told.by_driver:
            for driver in drivers.values():
                driver.recall(device, told.originals.get(driver.key))
        is_deaf = told and told.is_unresponsive
        is_new = any(driver.is_observing(device) for driver in drivers.values())
        obeyed = "none" if drivers and (is_deaf or is_new) else control
        thresholds, heartbeat = silence.in_force(self.units, description, obeyed, device, told)
        # The engine is given a control only where it would not arrive at that one by itself.
        own = description.own_control
        is_implied = mode_of(own, bool(thresholds), settings.control).control == obeyed
        is_implied |= node in settings.excluded and settings.control == "now"
        kind = Kind(
            own if is_implied else obeyed,
            thresholds,
            heartbeat,
            silence.delay(description, thresholds, device),
        )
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
        seen = set()
        for table, control in itertools.product(settings.devices, sorted(settings.controls)):
            driver = driver_for(table, control, self.facts.setdefault(table.source, {}))
            for text, listener in driver.listeners().items() if driver else ():
                if driver and (use := (table.source, text, driver.key)) not in seen:
                    seen.add(use)
                    yield driver, Pattern(text, needs_id=False), listener

    def templates_for(
        self, node: str, run_control: str | None = None
    ) -> Iterator[tuple[Devices, str]]:
        """The tables whose `command-topic` reaches it, under this or another `--control`."""
        run_control = run_control or self.settings.control
        for table in self.settings.devices:
            topic = table.command_topic
            if topic and table.covers(node) and (table.control or run_control) == "now":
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
