"""Something that has begun or ended at a node, as it is published."""

from typing import Any, NamedTuple, TypeAlias

KINDS = ("below", "above", "missing", "suspect", "battery")
# When a battery is low. dashboards/alerts.yml has the same limits.
LOW_PERCENT = 20
LOW_DAYS = 14

Subject: TypeAlias = tuple[str, str | None, str, float | None]


class Event(NamedTuple):
    """`time` is Unix time. `limit` is None but for the kinds `below` and `above`."""

    tick: int
    time: float
    node: str
    quantity: str | None
    kind: str
    active: bool
    value: float | None
    measured: bool
    text: str
    limit: float | None = None

    @property
    def subject(self) -> Subject:
        """What its beginning and its end have in common."""
        return self.node, self.quantity, self.kind, self.limit

    @property
    def content(self) -> dict[str, Any]:
        content = self._asdict()
        if self.limit is None:
            del content["limit"]
        return content
