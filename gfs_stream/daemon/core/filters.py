"""What to subscribe to."""

from collections.abc import Sequence
from typing import NamedTuple

from paho.mqtt.client import topic_matches_sub


class Filters(NamedTuple):
    """Availability comes `first`. A broker may refuse the `extras`."""

    first: list[str]
    rest: list[str]
    extras: list[str]

    @property
    def all(self) -> list[str]:
        return list(dict.fromkeys(self.first + self.rest + self.extras))


def without_overlap(filters: list[str], others: Sequence[str] = ()) -> list[str]:
    """A broker may deliver a message once for each filter that it matches."""
    distinct = [topic for topic in dict.fromkeys(filters) if topic not in others]
    return [
        narrow
        for narrow in distinct
        if "#" in narrow
        or not any(
            wide != narrow and topic_matches_sub(wide, narrow) for wide in (*distinct, *others)
        )
    ]
