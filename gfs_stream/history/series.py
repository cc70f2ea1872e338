"""One sensor's readings as a file gives them: what every export is turned into."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from gfs_stream.base.arrays import Floats

HOUR = 3600
DAY = 86_400

Kind = Literal["dates in UTC", "local dates", "numbers", "words"]


@dataclass(frozen=True, eq=False)
class Times:
    """Seconds since 1970, or plain numbers, in the file's order.

    `spellings` holds the file's own text for numbers and words.
    """

    ticks: Floats
    kind: Kind
    spellings: Mapping[float, str] = field(default_factory=dict)

    def take(self, rows: np.ndarray) -> "Times":
        return Times(self.ticks[rows], self.kind, self.spellings)


@dataclass(eq=False)
class Series:
    """Readings of one quantity at one node. Several may belong to the same node.

    A NaN in `values` says that the sensor was out, unless the series is a column of a wide table.
    """

    file: str
    id: str
    times: Times
    values: Floats
    quantity: str = ""
    unit: str = ""
    is_column: bool = False  # its id is a column's name, which another file may use too
    is_nameless: bool = False  # its id says what was measured, not where
    holds: bool = False  # there is a row only when the value changes
    labels: Mapping[str, str] = field(default_factory=dict)  # to make the id from, if it has none
    is_ours: bool = False
    sender: str = ""  # a fuller id, for when several sensors share the id

    def was_published(self) -> bool:
        """Whether the daemon made it. Home Assistant names entities after their device."""
        return self.is_ours or "gfs_stream_" in self.labels.get("entity_id", self.id)


def unread(file: str, quantity: str) -> Series:
    """Stands for a quantity that was not asked for, so that it can be listed."""
    return Series(file, "", Times(np.empty(0), "numbers"), np.empty(0), quantity)


def grouped(series: Iterable[Series], key: Callable[[Series], Hashable]) -> list[list[Series]]:
    groups = defaultdict(list)
    for each in series:
        groups[key(each)].append(each)
    return list(groups.values())
