"""What a user decides about the daemon, apart from the sampling `Policy`."""

from dataclasses import dataclass
from typing import Literal

from gfs_stream.daemon.mqtt.broker import Broker
from gfs_stream.devices.table import Devices


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The options of `gfs-stream run`, by their names. `tick` is None for an external clock."""

    broker: Broker
    network: str = "default"
    tick: float | None = 1.0
    commands: bool = True
    resume: bool = True
    devices: tuple[Devices, ...] = ()
    field_format: Literal["json", "binary"] = "json"
    field_every: int = 1
    estimates: bool = False
    home_assistant: bool = False
    unit: str | None = None
    node_metrics: int = 0
