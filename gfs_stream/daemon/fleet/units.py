"""The unit of each quantity: the one that was given, or else the first that a payload named."""

from collections.abc import Sequence

from gfs_stream.base.units import scale_between
from gfs_stream.daemon.core.settings import Settings
from gfs_stream.daemon.fleet.sensor_facts import SensorFacts, key_of
from gfs_stream.devices.driver import Driver
from gfs_stream.devices.table import Devices
from gfs_stream.devices.wire.units import Unit, symbol_of, usual_unit


class QuantityUnit:
    """A unit that was heard holds over a restart, since the model and the log are in it."""

    def __init__(
        self, settings: Settings, quantity: int, tables: Sequence[Devices], facts: SensorFacts
    ) -> None:
        self._facts = facts
        stated = (table.unit for table in tables if table.unit)
        self._unit = Unit(settings.unit_of(quantity) or next(stated, None))
        if self._unit.wanted is None:
            remembered = (facts.units.get(key_of(table)) for table in tables)
            self._unit.heard = next(filter(None, remembered), None)
        usual = (usual_unit(table.quantity or "") for table in tables if table.family)
        self._usual = next(filter(None, usual), None)

    @property
    def symbol(self) -> str | None:
        """Any thread may read it."""
        return self._unit.wanted or self._unit.heard or self._usual

    def convert(self, value: float, unit: str | None, table: Devices) -> float:
        """Raises `Rejected` for a unit that does not fit."""
        value = self._unit.convert(value, unit)
        if self._unit.wanted is None and self._unit.heard is not None:
            self._facts.units[key_of(table)] = self._unit.heard
        return value

    def scale_of(self, driver: Driver) -> float:
        """What one unit of the driver's thresholds is in this unit."""
        return scale_between(symbol_of(driver.unit), self.symbol or "")
