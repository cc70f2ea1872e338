"""Other systems' topics: where their readings and availability are, and how to command them."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from gfs_stream.base.errors import InputError
from gfs_stream.devices.payloads import STATES
from gfs_stream.devices.topics import encode_level

PRESETS = ("zigbee2mqtt", "tasmota", "esphome", "shelly", "homie")
_SHELLY_KEYS = {"temperature": "tC", "humidity": "rh", "illuminance": "lux", "voltmeter": "voltage"}


class Pattern:
    """A topic filter with `{id}` in it once. An id may hold `/`, and share its level with text."""

    def __init__(self, text: str) -> None:
        levels = text.split("/")
        if text.count("{id}") != 1:
            raise InputError(f"the topic {text!r} needs {{id}} in it, once")
        if "#" in levels[:-1] or any(
            level not in ("+", "#") and encode_level(level) != level.replace("%", "%25")
            for level in levels
        ):
            raise InputError(
                f"{text!r} is not a topic filter: + and # stand alone, and # comes last"
            )
        self.text = text
        regex = "/".join("[^/]*" if level == "+" else re.escape(level) for level in levels)
        # Before a #, nothing else says where the id ends.
        name = "([^/]+)" if text.endswith("{id}/#") else "(.+)"
        self._regex = re.compile(regex.replace(r"\{id\}", name).replace(r"/\#", "(?:/.*)?"))

    def filters(self, id_depths: Iterable[int]) -> list[str]:
        """Subscriptions that cover ids of so many levels."""
        return [
            "/".join(
                "/".join("+" * depth) if "{id}" in level else level
                for level in self.text.split("/")
            )
            for depth in id_depths
        ]

    def id_in(self, topic: str) -> str | None:
        match = self._regex.fullmatch(topic)
        return match[1] if match else None

    def topic_for(self, node_id: str) -> str:
        """Other systems put a name in a topic as it is; only what MQTT forbids is encoded."""
        name = encode_level(node_id).replace("%2F", "/").replace("%25", "%")
        return self.text.replace("{id}", name)


@dataclass(frozen=True)
class Devices:
    """One kind of device. The fields are the keys of a `[[devices]]` table."""

    reading_topic: tuple[str, ...] = ()
    reading_path: str = "value"
    availability_topic: tuple[str, ...] = ()
    availability_path: str = "state"
    online: tuple[str, ...] = ()
    offline: tuple[str, ...] = ()
    bridge_topic: str | None = None
    command_topic: str | None = None
    command_sample: str = "sample"
    command_sleep: str = "sleep"
    command_retain: bool = True
    nodes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if not (self.reading_topic or self.availability_topic or self.command_topic):
            raise InputError("devices need a preset, or a reading, availability or command topic")
        for text in (*self.reading_topic, *self.availability_topic):
            Pattern(text)
        if self.command_topic is not None:
            Pattern(self.command_topic)
        for topic in (self.command_topic, self.bridge_topic):
            if topic is not None and not re.fullmatch(r"[^+#\x00-\x1f]+", topic):
                raise InputError(f"{topic!r} must be one topic, with no + or # in it")

    @cached_property
    def states(self) -> dict[str, bool]:
        own = dict.fromkeys(self.online, True) | dict.fromkeys(self.offline, False)
        return STATES | {word.lower(): state for word, state in own.items()}


def preset(name: str, quantity: str | None = None, prefix: str | None = None) -> dict[str, Any]:
    """A system's `Devices` fields, for one `quantity`. `prefix` replaces its base topic."""
    quantity = quantity or "temperature"

    def under(default: str, *rest: str) -> tuple[str, ...]:
        base = (default if prefix is None else prefix).rstrip("/")
        return tuple(f"{base}/{topic}" if base else topic for topic in rest)

    match name.lower():
        case "zigbee2mqtt":
            return {
                "reading_topic": under("zigbee2mqtt", "{id}"),
                "reading_path": quantity,
                "availability_topic": under("zigbee2mqtt", "{id}/availability"),
                "bridge_topic": under("zigbee2mqtt", "bridge/state")[0],
            }
        case "tasmota":
            return {
                "reading_topic": under("tele", "{id}/SENSOR"),
                "reading_path": quantity if "." in quantity else f"*.{quantity}",
                "availability_topic": under("tele", "{id}/LWT"),
            }
        case "esphome":
            return {
                "reading_topic": under("", f"{{id}}/sensor/{quantity}/state"),
                "availability_topic": under("", "{id}/status"),
            }
        case "shelly":
            component, _, key = quantity.partition(".")
            kind, _, index = component.partition(":")
            if not key and kind not in _SHELLY_KEYS:
                raise InputError(f"name the key of Shelly's {kind!r} too, as in switch:0.apower")
            return {
                "reading_topic": under("", f"{{id}}/status/{kind}:{index or 0}"),
                "reading_path": key or _SHELLY_KEYS[kind],
                "availability_topic": under("", "{id}/online"),
            }
        case "homie":
            leaf = quantity if "/" in quantity else f"+/{quantity}"
            return {
                "reading_topic": under("homie", f"5/{{id}}/{leaf}", f"{{id}}/{leaf}"),
                "availability_topic": under("homie", "5/{id}/$state", "{id}/$state"),
            }
    raise InputError(f"unknown preset {name!r}: choose from {', '.join(PRESETS)}")
