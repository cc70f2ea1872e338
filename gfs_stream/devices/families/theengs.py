"""Bluetooth sensors, as Theengs Gateway and OpenMQTTGateway decode them."""

from collections.abc import Iterator
from typing import Any

from gfs_stream.devices.table import Devices
from gfs_stream.devices.wire.pattern import under
from gfs_stream.devices.wire.records import Record, by_paths
from gfs_stream.devices.wire.units import celsius_if_temperature

_KEYS = {"temperature": "tempc", "humidity": "hum", "pressure": "pres", "moisture": "moi"}


def fields(quantity: str, prefix: str | None) -> dict[str, Any]:
    topics = under(prefix, "home", "+/BTtoMQTT/{id}")
    return {
        "reading_topic": topics,
        "reading_path": (_KEYS.get(quantity.lower(), quantity),),
        "unit": celsius_if_temperature(quantity),
        # The topic has the address without colons, which names a new node; the payload has them.
        "records": _records,
        "id_path": "id",
        "battery_topic": topics,
        "battery_path": "batt",
    }


def _records(table: Devices, topic_id: str, content: Any) -> Iterator[Record]:
    for record in by_paths(table, topic_id, content):
        yield record._replace(names=record.names[::-1])
