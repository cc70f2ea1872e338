"""The old name of a short `Session`, until `release` has followed."""

from typing import Any

from gfs_stream.daemon.transport import dialect
from gfs_stream.daemon.transport.session import Session


class _Dialect:
    def __init__(self, session: Session) -> None:
        self._session = session

    def untried(self, names: Any) -> Any:
        return list(names)

    async def learn(self, broker: Any, name: str, version_5: bool, under: str, odd: Any) -> None:
        await dialect.learn(self._session, odd, under)


class Visit(Session):
    @property
    def dialect(self) -> _Dialect:
        return _Dialect(self)

    async def publish(self, messages: Any, qos: int = 1) -> None:
        if isinstance(messages, list):
            await self.publish_all(messages, qos)
        else:
            await super().publish(messages, qos)


visiting = Visit
