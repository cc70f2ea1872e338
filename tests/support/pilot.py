"""A small fleet that a daemon on autopilot discovers, and whose sensors fail in each way."""

import numpy as np

OPTIONS = ("--tick", "external", "--control", "ahead", "--max-sleep", 4)
TARGETS = ("--target-error", "temperature=0.3", "--target-error", "humidity=3")
UNITS = ("--unit", "temperature=°C", "--unit", "humidity=%")
SECONDS, START = 3600, 1767225600


class Pilot:
    """`stuck` and `mute` are sets of ids. Only the first node has a battery, which falls."""

    def __init__(self, client, ids, battery=60):
        self._battery = battery
        self.client, self.ids, self.tick = client, list(ids), -1
        self.stuck, self.mute, self.sent = set(), set(), {}
        self._rng = np.random.default_rng(0)

    def play(self, ticks, woken=()):
        """Report for whoever is selected, new, long unheard or `woken`."""
        client = self.client
        for _ in range(ticks):
            self.tick += 1
            clock = {"tick": self.tick, "seconds": SECONDS, "time": START + SECONDS * self.tick}
            client.publish("tick", clock)
            selection = client.json("selection", tick=self.tick)
            recent = {node for node, sent in self.sent.items() if self.tick - max(sent) < 8}
            due = {*selection["nodes"], *woken, *(set(self.ids) - recent)} - self.mute
            values = {node: self._read(node) for node in self.ids if node in due}
            for quantity, factor in ("temperature", 1), ("humidity", 3):
                scaled = {node: factor * value for node, value in values.items()}
                client.publish(f"readings/{quantity}", {"tick": self.tick, "values": scaled})
            client.publish(
                f"nodes/{self.ids[0]}/battery", str(max(self._battery - self.tick // 2, 1))
            )

    def _read(self, node):
        place, history = self.ids.index(node), self.sent.setdefault(node, {})
        value = 18 + place / 2 + 3 * np.sin(self.tick / 4) + self._rng.normal(0, 0.05)
        history[self.tick] = history[max(history)] if node in self.stuck else round(value, 3)
        return history[self.tick]
