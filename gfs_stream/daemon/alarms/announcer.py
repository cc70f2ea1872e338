"""Tells the broker, the log and the recipients of events, and keeps them over a restart."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import orjson
import structlog

from gfs_stream.base.atomic import replacing
from gfs_stream.daemon.alarms.notifier import Notifier, Send
from gfs_stream.daemon.core.events import KINDS, Event
from gfs_stream.daemon.core.machine import Clock, Submit
from gfs_stream.daemon.core.metrics import Metrics
from gfs_stream.daemon.core.outbox import Message, Outbox
from gfs_stream.daemon.fleet.fleet import Fleet

_FILE_NAME = "alarms.json"
_VERSION = 1
_FAILURES = {
    "failed": "A notification could not be sent, and will be tried again",
    "dropped": "A notification could not be sent for an hour, and is given up",
}

log = structlog.get_logger()


class Announcer:
    """`sender` makes what sends to a URL, and `submit` writes the copy in the state folder."""

    def __init__(
        self,
        fleet: Fleet,
        outbox: Outbox,
        metrics: Metrics,
        clock: Clock,
        submit: Submit,
        sender: Callable[[str], Send],
    ) -> None:
        self._fleet = fleet
        self._outbox = outbox
        self._metrics = metrics
        self._clock = clock
        self._submit = submit
        self._sender = sender
        self._active: Sequence[Event] = ()
        self._notifiers: dict[str, Notifier] = {}
        self._unsaved: bytes | None = None
        self._may_save = True
        self.follow_settings()

    def follow_settings(self) -> None:
        settings = self._fleet.settings
        earlier = self._notifiers
        self._notifiers = {}
        for number, url in enumerate(dict.fromkeys(settings.notify), 1):
            if url in earlier:
                self._notifiers[url] = earlier.pop(url)
            else:
                count = partial(self._count, number)
                send = self._sender(url)
                self._notifiers[url] = Notifier(settings.network, send, self._clock, count)
        for notifier in earlier.values():
            notifier.stop()

    def resume(self, retained: bytes) -> Sequence[Event]:
        """The events that an earlier run left active: by its folder, or else by the broker."""
        path = self._path
        try:
            stored = orjson.loads(path.read_bytes() if path and path.exists() else retained or "{}")
            if stored.get("version", _VERSION) > _VERSION:
                self._may_save = False
                raise ValueError("a newer release wrote it")
            self._active = _events(stored.get("active", []))
            unsent = zip(self._notifiers.values(), stored.get("unsent", []), strict=False)
            for notifier, events in unsent:
                notifier.add(_events(events))
        except (OSError, ValueError, TypeError, AttributeError) as reason:
            log.warning(f"Alarms may be raised again, since their record cannot be used: {reason}")
        self._publish()
        return self._active

    def follow(self, events: Sequence[Event], active: Sequence[Event]) -> None:
        self._active = active
        topic = self._fleet.topics.events
        for event in events:
            self._outbox.deliver(Message(topic, orjson.dumps(event.content), retain=False))
            if event.limit is not None or event.kind == "battery":  # the monitor logs the others
                (log.warning if event.active else log.info)(event.text, node=event.node)
        for notifier in self._notifiers.values():
            notifier.add(events)
        self._publish()
        self._save()

    @property
    def _path(self) -> Path | None:
        return self._fleet.folder and self._fleet.folder / _FILE_NAME

    def _publish(self) -> None:
        payload = orjson.dumps({"active": [event.content for event in self._active]})
        self._outbox.put(Message(self._fleet.topics.alarms, payload))

    def _count(self, number: int, outcome: str) -> None:
        self._metrics.notifications[outcome].inc()
        if outcome in _FAILURES:
            self._metrics.warn(f"{outcome} {number}", _FAILURES[outcome], recipient=number)
        self._save()

    def _save(self) -> None:
        if (path := self._path) and self._may_save:
            unsent = [[event.content for event in each.unsent] for each in self._notifiers.values()]
            active = [event.content for event in self._active]
            self._unsaved = orjson.dumps({"version": _VERSION, "active": active, "unsent": unsent})
            self._submit(partial(self._write, path, self._unsaved))

    def _write(self, path: Path, payload: bytes) -> None:
        """On the writer's thread. A copy that has been overtaken is not worth the disk's time."""
        if payload is not self._unsaved:
            return
        try:
            with replacing(path) as file:
                file.write(payload)
        except OSError as error:
            self._metrics.warn("alarms", f"A restart may repeat or forget alarms: {error}")


def _events(stored: list[dict[str, Any]]) -> list[Event]:
    events = [Event(**content) for content in stored]
    for event in events:
        kinds = zip(event, Event.__annotations__.values(), strict=True)
        if event.kind not in KINDS or not all(isinstance(*pair) for pair in kinds):
            raise ValueError("it is damaged")
    return events
