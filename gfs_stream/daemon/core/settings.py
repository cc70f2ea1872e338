"""What a user decides about the daemon, apart from the sampling `Policy`."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from gfs_stream.devices.table import Devices, Login
from gfs_stream.engine.alarms.limits import Limit


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The options of `gfs-stream run`, by their names. `tick` is None for an external clock.

    `quantities` has names when there are several, and `units` is by those names. `aliases` gives
    the node that a device's name stands for. `included`, `excluded` and `sleepers` are the ids in
    `--include`, `--exclude` and `--may-sleep`, and `max_errors` is by the name of a quantity.
    `places` are the ids in that file, and `limits` are by quantity. `notify` has secret URLs.
    """

    broker: Login
    network: str = "default"
    client_id: str | None = None
    tick: float | None = 1.0
    control: str = "now"
    commands: bool = True
    resume: bool = True
    sleep_disconnects: bool = False
    devices: tuple[Devices, ...] = ()
    aliases: Mapping[str, str] = field(default_factory=dict)
    places: tuple[str, ...] = ()
    discover: bool = False
    max_nodes: int = 2000
    missing: tuple[str, ...] = ()
    quantities: tuple[str, ...] = ()
    field_format: Literal["json", "binary"] = "json"
    field_every: int = 1
    estimates: bool = False
    home_assistant: bool = False
    unit: str | None = None
    units: Mapping[str, str] = field(default_factory=dict)
    node_metrics: int = 0
    included: frozenset[str] = frozenset()
    excluded: frozenset[str] = frozenset()
    sleepers: frozenset[str] = frozenset()
    max_errors: Mapping[str, float] = field(default_factory=dict)
    limits: Mapping[str, tuple[Limit, ...]] = field(default_factory=dict)
    notify: tuple[str, ...] = field(default=(), repr=False)

    @property
    def names(self) -> tuple[str, ...]:
        """The quantities as the engine names them: a lone one may have no name."""
        return self.quantities or ("",)

    @property
    def controls(self) -> set[str]:
        """The run's, and those that tables give their own devices."""
        return {self.control, *(table.control for table in self.devices if table.control)}

    @property
    def wears_flash(self) -> bool:
        """Whether some devices may store each new length of sleep in flash memory."""
        return "ahead" in self.controls and any(table.family == "tasmota" for table in self.devices)

    def shown_name(self, quantity: str) -> str:
        """A lone quantity with no name goes by its table's, if that has one."""
        return quantity or next((table.quantity for table in self.devices if table.quantity), "")

    def unit_of(self, quantity: int) -> str | None:
        named = self.units.get(self.quantities[quantity]) if self.quantities else None
        return named or (self.unit if quantity == 0 else None)
