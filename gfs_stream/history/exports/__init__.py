"""What other systems export. Each is a module with `recognises` and `read`, and a line below.

An export that is an ordinary table, as Grafana's, ThingSpeak's and OpenAQ's are, needs none.
"""

from typing import Protocol

from gfs_stream.history.exports import (
    campbell,
    hobo,
    home_assistant,
    ibutton,
    influx,
    json_records,
    prometheus,
    table,
)
from gfs_stream.history.series import Series
from gfs_stream.tables.source import Source


class Export(Protocol):
    def recognises(self, source: Source) -> bool: ...

    def read(self, source: Source) -> list[Series]: ...


# The first that recognises a file reads it.
EXPORTS: tuple[Export, ...] = (
    home_assistant,
    influx,
    prometheus,
    hobo,
    campbell,
    ibutton,
    json_records,
    table,
)


def read_series(source: Source) -> list[Series]:
    for export in EXPORTS:
        if export.recognises(source):
            return export.read(source)
    raise source.unreadable_as("readings")
