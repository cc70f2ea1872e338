"""The promises about alarms. This shares no code with the daemon."""

from collections.abc import Callable
from typing import Any

from gfs_sim.chaos.scenario import Scenario

_FIELDS_TO_ACT = 2  # a node's first reading counts in the tick after it
_WEATHER = 50  # anything beyond may be taken for a failure code
_WILD_STEP = 2  # the first reading after a larger step may be held back

Subject = tuple[str, str, str]  # a node, a quantity and a kind


class AlarmOracle:
    """`breach` takes a promise's name and what broke it."""

    def __init__(self, scenario: Scenario, breach: Callable[[str, str], None]) -> None:
        self._breach = breach
        self._quantity = scenario.quantities[0]
        options = scenario.options
        self._limits = {
            kind: options[f"alarm-{kind}"][self._quantity]
            for kind in ("below", "above")
            if f"alarm-{kind}" in options
        }
        errors = options.get("target-error") or options.get("max-error") or {}
        self._hysteresis = errors.get(self._quantity, 1)
        self._active: set[Subject] = set()
        self._owed: dict[tuple[Subject, bool], tuple[int, str]] = {}  # fields left, and the cause

    def note_reading(self, node: str, value: float, before: float | None) -> None:
        """A new reading of the first quantity has reached the daemon."""
        if abs(value) > _WEATHER or (before is not None and abs(value - before) > _WILD_STEP):
            return
        for kind, limit in self._limits.items():
            beyond = limit - value if kind == "below" else value - limit
            if beyond > 0 or beyond < -self._hysteresis - 0.01:
                self._expect((node, self._quantity, kind), beyond > 0, f"it sent {value}")

    def note_trusted(self, node: str, quantity: str) -> None:
        self._expect((node, quantity, "missing"), False, "it is trusted")

    def note_event(self, event: dict[str, Any]) -> None:
        subject = self._subject(event)
        if event["active"] == (subject in self._active):
            self._breach("ended", f"{event['text']!r} repeats the last event about that")
        (self._active.add if event["active"] else self._active.discard)(subject)
        self._owed.pop((subject, event["active"]), None)

    def check_listed(self, events: list[dict[str, Any]]) -> None:
        """These are on the retained topic `alarms`."""
        if differences := self._active ^ set(map(self._subject, events)):
            self._breach("ended", f"`alarms` and `events` differ on {min(differences)}")

    def note_field(self) -> None:
        for (subject, is_active), (fields, cause) in self._owed.items():
            self._owed[subject, is_active] = fields - 1, cause
            if not fields:
                node, _, kind = subject
                promise, verb = ("raised", "begun") if is_active else ("ended", "ended")
                self._breach(promise, f"{node}'s alarm {kind!r} has not {verb}, though {cause}")

    def _expect(self, subject: Subject, is_active: bool, cause: str) -> None:
        if is_active != (subject in self._active):
            self._owed.setdefault((subject, is_active), (_FIELDS_TO_ACT, cause))

    def _subject(self, event: dict[str, Any]) -> Subject:
        return event["node"], event["quantity"] or self._quantity, event["kind"]
