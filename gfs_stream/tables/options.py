"""What a user can say about a file that the file does not say itself."""

from dataclasses import dataclass
from numbers import Real
from typing import Literal

from gfs_stream.base.errors import InputError

ROLES = (
    *("id", "lat", "lon", "x", "y", "z"),
    *("source", "target", "weight", "distance"),
    *("time", "value"),
)
_CHOICES = {
    "decimal": ("point", "comma"),
    "date_order": ("dmy", "mdy", "ymd"),
    "graph_format": ("edges", "matrix", "nodes"),
    "edge_values": ("weight", "distance", "ignore"),
}


@dataclass(frozen=True)
class FileOptions:
    """How to read files. None means "detect it".

    One set serves every file of a command, so `encoding`, `decimal` and `date_order` apply only
    where a file leaves the matter open. `columns` holds (role, column name) pairs, and
    `renames` (id in a history, id to use) pairs. `step` is in seconds, or in the times' own unit
    when they are plain numbers.
    """

    encoding: str | None = None
    decimal: Literal["point", "comma"] | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    missing: tuple[str, ...] = ()
    columns: tuple[tuple[str, str], ...] = ()
    sheet: str | None = None
    graph_format: Literal["edges", "matrix", "nodes"] | None = None
    graph_header: bool | None = None
    edge_values: Literal["weight", "distance", "ignore"] | None = None
    neighbours: int = 6
    step: float | None = None
    quantity: str | None = None
    renames: tuple[tuple[str, str], ...] = ()

    def named(self, role: str) -> list[str]:
        """The names of the columns that the user gave this role."""
        return [name for given, name in self.columns if given == role]

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) not in (None, *choices):
                raise InputError(f"{name} is one of {', '.join(choices)}, not {value!r}")
        if not isinstance(self.step, Real | None):
            raise InputError(f"step is a number of seconds, not {self.step!r}")
        if self.step is not None and not 1e-6 <= self.step <= 1e10:
            raise InputError(f"--step: {self.step:g} s is not between a microsecond and 300 years")
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, ValueError):
                raise InputError(f"--encoding: {self.encoding!r} is not a text encoding") from None
        for role, _ in self.columns:
            if role not in ROLES:
                raise InputError(f"--column: {role!r} is not one of {', '.join(ROLES)}")


DETECT = FileOptions()
