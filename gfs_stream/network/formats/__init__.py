"""The formats of a network. Each is a module with `recognises` and `read`, and a line below."""

from typing import Protocol

from gfs_stream.network.draft import Draft
from gfs_stream.network.formats import arrays, geojson, gis, graph_documents, matrix_market, table
from gfs_stream.tables.source import Source


class Format(Protocol):
    def recognises(self, source: Source) -> bool: ...

    def read(self, source: Source) -> Draft: ...


FORMATS: tuple[Format, ...] = (
    arrays,
    matrix_market,
    graph_documents,
    geojson,
    gis,
    table,
)
