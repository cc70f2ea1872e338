"""What the parts need of the machine. `app/` gives them real ones, or ones that a caller steps."""

from collections.abc import Callable
from concurrent.futures import Future
from typing import Protocol, TypeVar

Result = TypeVar("Result")


class Timer(Protocol):
    def cancel(self) -> None: ...


class Clock(Protocol):
    """All times are in seconds."""

    def steady(self) -> float:
        """Never goes back. Only its differences have a meaning."""

    def unix(self) -> float: ...

    def work(self) -> float:
        """The processor time that the calling thread has used."""

    def call_later(self, delay: float, callback: Callable[[], None]) -> Timer: ...


class Submit(Protocol):
    """Runs slow jobs, one at a time and in order."""

    def __call__(self, job: Callable[[], Result], /) -> "Future[Result]": ...
