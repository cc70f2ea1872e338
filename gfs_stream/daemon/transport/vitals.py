"""What one connection has heard from the broker, and what that says of our readiness."""

import time

from gfs_stream.daemon.core.metrics import Metrics
from gfs_stream.daemon.transport.session import NO_ANSWER
from gfs_stream.devices.wire.topics import Topics

_MUTE_SECONDS = 4.0  # a probe is answered every second


class Vitals:
    def __init__(self, topics: Topics, metrics: Metrics) -> None:
        self._topics = topics
        self._metrics = metrics
        self._heard_at = time.monotonic()
        self.received = 0
        self.refused: set[str] = set()

    @property
    def quiet_seconds(self) -> float:
        return time.monotonic() - self._heard_at

    @property
    def denied(self) -> set[str]:
        """The refused topics that we cannot work without."""
        topics = self._topics
        needed = {topics.status, topics.nodes, topics.selection, topics.field, topics.summary}
        return self.refused & needed

    def heard(self, messages: int = 0) -> None:
        self._heard_at = time.monotonic()
        self.received += messages

    def note_answer(self, topic: str, refusal: str | None) -> None:
        if refusal is None:
            self.refused.discard(topic)
            return
        self._metrics.refused.inc()
        if topic in vars(self._topics).values():  # not the nodes' own, which are many
            self.refused.add(topic)
        kind = f"refused {topic if topic in self.refused else ''}"
        event = "The broker refused a message: check its ACL"
        self._metrics.warn(kind, event, topic=topic, reason=refusal)

    def problem(self, probes_work: bool) -> str | None:
        if self.quiet_seconds > _MUTE_SECONDS:
            return NO_ANSWER
        if self.denied:
            return f"the broker's ACL denies writing to {min(self.denied)}"
        if not self.received:
            return (
                "nothing comes back from the broker: its ACL may deny this user reading or "
                f"writing {self._topics.root}#"
            )
        if not probes_work:
            self._metrics.warn(
                "probe",
                f"The broker's ACL denies reading or writing {self._topics.probe}, so lost "
                "messages and a second daemon will go unnoticed",
            )
        return None
