"""ESPHome. It sleeps by the daemon's own topics: see deploy/esphome."""

from typing import Any

from gfs_stream.devices.wire.pattern import under


def fields(quantity: str, prefix: str | None) -> dict[str, Any]:
    # Object ids are their author's choice: `room_temp` and `temp2` are one quantity.
    words = (name for name in ("temperature", "humidity") if name[:4] in quantity.lower())
    return {
        "quantity": next(words, quantity.lower()),
        "reading_topic": under(prefix, "", f"{{id}}/sensor/{quantity}/state"),
        "availability_topic": under(prefix, "", "{id}/status"),
        # A sensor called just `battery` is as often in volts.
        "battery_topic": under(prefix, "", "{id}/sensor/battery_level/state"),
    }
