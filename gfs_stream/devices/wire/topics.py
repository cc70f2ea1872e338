"""The names of a network's topics."""

import re
from collections.abc import Sequence
from urllib.parse import quote, unquote

from gfs_stream.base.errors import InputError

# MQTT gives /, + and # a meaning, and brokers drop a client that sends a control character or a
# Unicode non-character in a topic.
_NON_CHARACTERS = "".join(chr(plane << 16 | end) for plane in range(17) for end in (0xFFFE, 0xFFFF))
_RESERVED = re.compile(f"[%/+#\x00-\x1f\x7f-\x9f\ufdd0-\ufdef{_NON_CHARACTERS}]")
_LONGEST_NAME = 1000


def encode_level(text: str) -> str:
    """`text` as one level of a topic."""
    return _RESERVED.sub(lambda match: quote(match[0], safe=""), text)


def decode_level(level: str) -> str:
    return unquote(level)


def of_quantity(plain: str, names: Sequence[str], quantity: int) -> list[str]:
    """Where a quantity is published. The plain topic stands for the first of several."""
    named = [f"{plain}/{encode_level(names[quantity])}"] if len(names) > 1 else []
    return [plain, *named] if quantity == 0 else named


class Topics:
    """Every topic under `gfs/<network>/`."""

    def __init__(self, network: str) -> None:
        if not 0 < len(network) <= _LONGEST_NAME or not _is_unicode(network):
            raise InputError(
                f"a network's name needs 1 to {_LONGEST_NAME} valid characters, "
                f"not {network[:40]!r}"
            )
        self.root = root = f"gfs/{encode_level(network)}/"
        self.availability = root + "availability"
        self.readings = root + "readings"
        self.tick = root + "tick"
        self.truth = root + "truth"
        self.status = root + "status"
        self.nodes = root + "nodes"
        self.selection = root + "selection"
        self.field = root + "field"
        self.summary = root + "summary"
        self.forecast = root + "forecast"
        self.events = root + "events"
        self.alarms = root + "alarms"
        self.state = root + "state"
        self.devices = root + "devices"
        self.probe = root + "probe"

    def node(self, node_id: str, leaf: str) -> str:
        """A node's own topic; `leaf` is as in `command`, or `reading/humidity`."""
        return f"{self.root}nodes/{encode_level(node_id)}/{leaf}"

    def any_node(self, leaf: str) -> str:
        """The filter that matches `leaf` of every node."""
        return f"{self.root}nodes/+/{leaf}"

    def split_node(self, topic: str) -> tuple[str, str] | None:
        """The id and leaf of a node's own topic, or None for any other topic."""
        levels = topic.removeprefix(self.root).split("/", 2)
        if topic.startswith(self.root) and len(levels) == 3 and levels[0] == "nodes":
            return decode_level(levels[1]), levels[2]
        return None


def _is_unicode(text: str) -> bool:
    """False for the lone surrogates that undecodable command-line bytes turn into."""
    return not any("\ud800" <= character <= "\udfff" for character in text)
