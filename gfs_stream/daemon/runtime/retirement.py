"""Which discovered nodes have been gone for so long that they leave the list."""

from collections.abc import Collection, Iterable

import numpy as np

from gfs_stream.daemon.runtime.runtime import Runtime

_SLEEPS = 10  # times --max-sleep
_PROOF = 3  # ticks with a reading, before which one --max-sleep of silence is enough
_PATIENCE = 8  # times as long for a node that has come back
_REMEMBERED = 2000


class Retirement:
    def __init__(self) -> None:
        self._unproven: dict[str, int] = {}
        self._retired: dict[str, None] = {}
        self._listening = 0

    def note_change(self, joined: Iterable[str], left: Iterable[str]) -> None:
        for name in left:
            self._unproven.pop(name, None)
        self._unproven |= {name: 0 for name in joined if name not in self._retired}

    def note_gap(self) -> None:
        """Silence counts only once every node has had its turn to break it."""
        self._listening = 0

    def due(self, runtime: Runtime, heard: Collection[int], kept: set[str]) -> list[str]:
        """As a tick ends in which the nodes `heard` reported. Those in `kept` or an alarm stay."""
        controller = runtime.controller
        ids = controller.ids
        if not heard:  # the fault may well be ours
            return []
        self._listening += 1
        for name in self._unproven.keys() & (ids[node] for node in heard):
            self._unproven[name] += 1
            if self._unproven[name] == _PROOF:
                del self._unproven[name]
        policy = controller.policy
        sleep = policy.longest_sleep(len(ids)) + policy.silent_ticks
        if policy.control == "none" and not (policy.commands or policy.max_sleep):
            sleep = max(sleep, round(policy.ticks_a_day(None)))  # nothing bounds their silence
        kept = kept.union(*(alarm.nodes or () for alarm in policy.alarms))
        if self._listening <= sleep:
            return []
        unheard = controller.unheard
        gone = []
        for node in np.flatnonzero(unheard > sleep).tolist():
            name = ids[node]
            sleeps = 1 if name in self._unproven else _SLEEPS
            sleeps *= _PATIENCE if name in self._retired else 1
            heartbeat = runtime.kind_of(name).heartbeat or 0
            longest = sleep + (heartbeat / policy.tick if policy.tick else 0)
            if unheard[node] > sleeps * longest and node not in heard and name not in kept:
                gone.append(name)
        if gone:
            self._retired = dict.fromkeys([*self._retired, *gone][-_REMEMBERED:])
        return gone
