"""Discovery, in a fixed amount of memory.

A name with a valid reading joins when the next tick opens, while there is room. What tells a sensor
from a flood is that it comes again: a name heard in two ticks is a regular, and when the list is
full, a regular takes the place of a node that was heard only once.
"""

import hashlib
import re
from collections.abc import Callable, Iterable
from itertools import islice

import numpy as np

from gfs_stream.daemon.ingest.span import Heard, Nodes
from gfs_stream.devices.payloads import Rejected

_LONGEST_ID = 200
_SLOTS = 2**18
# What firmware and templates leave where an id should be.
_NO_ID = re.compile(r"null|none|nil|nan|undefined|unknown|[+#]|\$.*|\{.*\}|<.*>|%.*%", re.I)


class Door:
    """The event loop's part: which strangers' messages are kept until the tick ends."""

    def __init__(self) -> None:
        # A name's fingerprint and tick, at a slot that its hash picks. A flood overwrites a few.
        self._seen = np.zeros((_SLOTS, 2), np.uint32)
        self._ticks = 0
        self._waiting: dict[str, bool] = {}
        self._waited: dict[str, bool] = {}
        self._counts = [0, 0]

    def __contains__(self, name: str) -> bool:
        return name in self._waiting or name in self._waited

    def knock(self, name: str, most: int) -> bool:
        """Let a stranger wait, or raise. Returns whether it is a regular."""
        if name in self._waiting:
            return self._waiting[name]
        is_text = 0 < len(name) <= _LONGEST_ID and name.isprintable() and name == name.strip()
        if not is_text or _NO_ID.fullmatch(name):
            raise Rejected("unknown_node", f"{name[:100]!r} cannot be the id of a new node")
        digest = hashlib.blake2s(name.encode(), digest_size=8).digest()
        slot, fingerprint = int.from_bytes(digest[:4]) % _SLOTS, int.from_bytes(digest[4:])
        last, tick = self._seen[slot].tolist()
        if last != fingerprint:
            self._seen[slot] = fingerprint, self._ticks
        regular = bool(last == fingerprint and tick != self._ticks)
        if self._counts[regular] >= most:
            raise Rejected("unknown_node", f"more new ids came in one tick than --max-nodes {most}")
        self._counts[regular] += 1
        self._waiting[name] = regular
        return regular

    def next_tick(self) -> None:
        self._ticks += 1
        self._waited, self._waiting, self._counts = self._waiting, {}, [0, 0]


class Admission:
    """The engine's part: who joins. It depends on the order of the messages, never their pace."""

    def __init__(self, turn_away: Callable[[list[str]], None]) -> None:
        self._turn_away = turn_away
        self._strangers, self._joined = Heard(), Heard()
        self._heard_once: dict[str, None] = {}

    def sort_out(self, heard: Heard, nodes: Nodes) -> None:
        """Keep what strangers said, and add to `heard` what the last to join said as strangers."""
        index, strangers, joined = nodes.index, self._strangers, self._joined
        for quantity, readings in heard.readings.items():
            for name, value in readings.items():
                if name in index:
                    self._heard_once.pop(name, None)
                else:
                    strangers.readings.setdefault(quantity, {})[name] = value
        strangers.regulars |= heard.regulars
        strangers.follow_with(_states_of(heard, lambda name: name not in index))

        joined.follow_with(heard)
        heard.changes, heard.kinds, heard.batteries = joined.changes, joined.kinds, joined.batteries
        self._joined = Heard(readings=joined.readings)
        # A first reading waits for the tick's end, or it would close the field on an old value.
        for quantity, first in joined.readings.items():
            for name in heard.readings.get(quantity, ()):
                first.pop(name, None)
            if heard.next_tick is not None and first:
                heard.readings[quantity] = first | heard.readings.get(quantity, {})

    def decide(self, nodes: Nodes, most: int) -> tuple[list[str], list[str]]:
        """At a tick's end: who joins, and who makes way."""
        strangers, self._strangers = self._strangers, Heard()
        names = [name for readings in strangers.readings.values() for name in readings]
        names = [name for name in dict.fromkeys(names) if name not in nodes.index]
        regulars = [name for name in names if name in strangers.regulars]
        room = max(most - len(nodes.ids), 0)
        displaced = list(islice(self._heard_once, max(len(regulars) - room, 0)))
        ranked = regulars + [name for name in names if name not in strangers.regulars]
        chosen = set(ranked[: room + len(displaced)])
        if len(chosen) < len(ranked):
            self._turn_away(ranked[len(chosen) :])
        joined = [name for name in names if name in chosen]
        self._heard_once |= {name: None for name in joined if name not in strangers.regulars}
        self._joined = _states_of(strangers, chosen.__contains__)
        self._joined.readings = strangers.readings
        return joined, displaced

    def keep_only(self, nodes: Nodes) -> None:
        self._heard_once = {name: None for name in self._heard_once if name in nodes.index}


def _states_of(heard: Heard, wanted: Callable[[str], bool]) -> Heard:
    def some(names: Iterable[str]) -> list[str]:
        return list(filter(wanted, names))

    return Heard(
        changes={name: heard.changes[name] for name in some(heard.changes)},
        kinds={name: heard.kinds[name] for name in some(heard.kinds)},
        batteries={name: heard.batteries[name] for name in some(heard.batteries)},
    )
