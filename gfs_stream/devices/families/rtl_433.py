"""433 MHz sensors, as rtl_433 publishes them: one topic for all."""

from collections.abc import Iterator
from typing import Any

from gfs_stream.devices.table import Devices
from gfs_stream.devices.wire.paths import find, first
from gfs_stream.devices.wire.pattern import under
from gfs_stream.devices.wire.records import Record, as_names
from gfs_stream.devices.wire.units import celsius_if_temperature


def fields(quantity: str, prefix: str | None) -> dict[str, Any]:
    topics = under(prefix, "rtl_433", "+/events", "events")
    unit = celsius_if_temperature(quantity)
    return {
        "reading_topic": topics,
        "reading_path": ("temperature_C", "temperature_F") if unit else (quantity,),
        "unit": unit,
        "id_path": "id",
        "records": _records,
        "battery_topic": topics,
        "battery": _battery,
    }


def _records(table: Devices, topic_id: str, content: Any) -> Iterator[Record]:
    if first([content], "type") == "TPMS":  # the tyres of passing cars
        return
    # Ids are a byte or two, so several senders may share one. A node can name its model too.
    names = as_names(first([content], table.id_path))
    model = as_names(first([content], "model"))
    channel = as_names(first([content], "channel"))
    sender = "-".join((*model, *names, *channel)) if names else None
    names += tuple("-".join((*model, name)) for name in names)
    for key in table.reading_path:
        for value in find(content, key):
            yield Record(names, value, unit={"_C": "°C", "_F": "°F"}.get(key[-2:]), probe=sender)
            return


def _battery(content: Any) -> float | None:
    """Most models say only 1 for good and 0 for low; some give a fraction."""
    level = first([content], "battery_ok")
    return 100 * level if type(level) in (int, float) else None
