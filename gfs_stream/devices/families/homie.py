"""The Homie convention, versions 3 to 5."""

from typing import Any

from gfs_stream.devices.wire.pattern import under


def fields(quantity: str, prefix: str | None) -> dict[str, Any]:
    leaf = quantity if "/" in quantity else f"+/{quantity}"
    return {
        "reading_topic": under(prefix, "homie", f"5/{{id}}/{leaf}", f"{{id}}/{leaf}"),
        "availability_topic": under(prefix, "homie", "5/{id}/$state", "{id}/$state"),
        "battery_topic": under(prefix, "homie", "{id}/$stats/battery"),
        "description_topic": under(prefix, "homie", "5/{id}/$description")[0],
    }
