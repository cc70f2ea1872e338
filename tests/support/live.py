"""Plays recorded messages to a daemon on an external clock, through a broker."""

import gzip
import json
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from tests.support.waiting import wait_until

START, SECONDS = 1_790_000_100, 300


def read_messages(path):
    """A gzipped file with a JSON line per message."""
    with gzip.open(path, "rt", encoding="utf-8") as lines:
        return [json.loads(line) for line in lines]


@dataclass
class Played:
    """`fields` are the `field` messages by tick, and `sent` the messages that were published."""

    ids: dict
    fields: dict
    sent: list

    def series(self, node, key="values"):
        """The node's entry in each tick's field, from tick 0. It is NaN where there is none."""
        series = np.full(max(self.ids) + 1, np.nan)
        for tick, field in self.fields.items():
            if node in self.ids.get(tick, ()):
                value = field[key][self.ids[tick].index(node)]
                series[tick] = np.nan if value is None else value
        return series

    def ticks_of(self, node):
        """The ticks in which a device that obeys has reported."""
        return [message["tick"] for message in self.sent if message.get("node") == node]


def play(client, messages, after_tick=lambda tick: None):
    """Each message has a `tick`, a whole `topic` and a `payload`. `client` listens to `#`.

    One with a `node` is from a device that obeys: it is sent only when that node is due by its last
    `schedule`. One more tick is opened at the end, so that the last one has its field.
    """
    by_tick = defaultdict(list)
    for message in messages:
        by_tick[message["tick"]].append(message)
    ids, sent = {}, []
    for tick in range(min(by_tick), max(by_tick) + 2):
        clock = {"tick": tick, "seconds": SECONDS, "time": START + SECONDS * tick}
        client.publish("tick", clock, wait=False)
        # The daemon keeps order, so by now it has answered every reading of the tick before.
        wait_until(
            lambda tick=tick: _last(client, "selection").get("tick") == tick,
            f"the selection of tick {tick}",
        )
        ids[tick] = _last(client, "nodes")["nodes"]
        if tick - 1 in ids:
            after_tick(tick - 1)
        due = [message for message in by_tick[tick] if _is_due(client, message)]
        for message in due:
            client.publish("/" + message["topic"], message["payload"], wait=False)
        sent += due
    del ids[tick]
    fields = [json.loads(payload) for payload in client.all("field")]
    # A field is published again when nodes leave, in their new order; the first is its tick's.
    by_number = {field["tick"]: field for field in reversed(fields) if field["tick"] in ids}
    return Played(ids, dict(sorted(by_number.items())), sent)


def _is_due(client, message):
    if "node" not in message:
        return True
    return _last(client, f"nodes/{message['node']}/schedule").get("tick", 0) <= message["tick"]


def _last(client, topic):
    return json.loads(client.last(topic) or "{}")
