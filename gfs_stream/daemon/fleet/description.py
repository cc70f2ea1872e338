"""What a node's `[[devices]]` tables say of it, taken together."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from gfs_stream.daemon.core.settings import Settings
from gfs_stream.devices.driver import Driver
from gfs_stream.devices.families import driver_for
from gfs_stream.devices.table import Devices
from gfs_stream.engine.nodes.modes import mode_of


class Description(NamedTuple):
    """`own_control` is the tables', and `control` the one that follows for this run.

    `thresholds` and `drivers` are by the name of their quantity.
    """

    tables: tuple[Devices, ...]
    own_control: str | None
    control: str
    thresholds: dict[str, float]
    drivers: dict[str, Driver]


def describe(
    settings: Settings,
    tables: Sequence[tuple[Devices, int]],
    facts: dict[str, dict[str, Any]],
    control: str | None = None,
) -> Description:
    """Each table comes with its quantity, and the first table of a quantity counts."""
    own_control = next((table.control for table, _ in tables if table.control), None)
    thresholds: dict[str, float] = {}
    for table, quantity in tables:
        if table.threshold is not None:
            thresholds.setdefault(settings.names[quantity], table.threshold)
    control = control or mode_of(own_control, bool(thresholds), settings.control).control
    drivers: dict[str, Driver] = {}
    for table, quantity in tables:
        driver = driver_for(table, control, facts.setdefault(table.source, {}))
        first = drivers.get(settings.names[quantity])
        if driver is not None and (first is None or (driver.steers and not first.steers)):
            drivers[settings.names[quantity]] = driver
    return Description(
        tuple(table for table, _ in tables), own_control, control, thresholds, drivers
    )
