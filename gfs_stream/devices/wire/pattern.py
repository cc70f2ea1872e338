"""Topic filters with a device's address in them."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from gfs_stream.base.errors import InputError
from gfs_stream.devices.wire.topics import encode_level


class Address(NamedTuple):
    """What a device's topics have for `{id}`, and for `{app}`: its LoRaWAN application."""

    id: str = ""
    app: str = ""


class Pattern:
    """An id may hold `/`, and share its level with text."""

    def __init__(self, text: str, needs_id: bool = True) -> None:
        levels = text.split("/")
        if text.count("{id}") > 1 or (needs_id and "{id}" not in text):
            raise InputError(f"the topic {text!r} needs {{id}} in it, once")
        if text.count("{app}") > 1:
            raise InputError(f"the topic {text!r} has {{app}} in it twice")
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
        name = "(?P<id>[^/]+)" if text.endswith("{id}/#") else "(?P<id>.+)"
        regex = regex.replace(r"\{id\}", name).replace(r"\{app\}", "(?P<app>[^/]+)")
        self._regex = re.compile(regex.replace(r"/\#", "(?:/.*)?"))

    def filters(self, id_depths: Iterable[int]) -> list[str]:
        """Subscriptions that cover ids of so many levels."""
        return [
            "/".join(
                "/".join("+" * depth) if "{id}" in level else "+" if "{app}" in level else level
                for level in self.text.split("/")
            )
            for depth in id_depths
        ]

    def address_in(self, topic: str) -> Address | None:
        match = self._regex.fullmatch(topic)
        return Address(**match.groupdict()) if match else None


def topic_for(template: str, address: Address) -> str:
    """Other systems put a name in a topic as it is; only what MQTT forbids is encoded."""
    name = encode_level(address.id).replace("%2F", "/").replace("%25", "%")
    return template.replace("{app}", encode_level(address.app)).replace("{id}", name)


def under(prefix: str | None, default: str, *topics: str) -> tuple[str, ...]:
    """The topics below the user's base topic, or else the system's."""
    base = (default if prefix is None else prefix).rstrip("/")
    return tuple(f"{base}/{topic}" if base else topic for topic in topics)
