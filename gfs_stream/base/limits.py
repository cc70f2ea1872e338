"""The largest inputs that the readers accept. Each is checked before the memory is taken."""

from gfs_stream.base.errors import InputError

LARGEST_READING = 1e100  # its square, over the smallest β, is still finite
MAX_NODES = 5_000_000
MAX_EDGES = 25_000_000
MAX_CELLS = 100_000_000
MAX_COLUMNS = 100_000
MAX_BYTES = 1 << 30
# GraphML, GML, GeoJSON and workbooks become objects many times the size of their text.
MAX_DOCUMENT_BYTES = 256 << 20


def check_nodes(where: str, count: int) -> None:
    _check(where, count, MAX_NODES, "nodes")


def check_edges(where: str, count: int) -> None:
    _check(where, count, MAX_EDGES, "edges")


def check_cells(where: str, count: int) -> None:
    _check(where, count, MAX_CELLS, "cells")


def check_columns(where: str, count: int) -> None:
    _check(where, count, MAX_COLUMNS, "columns")


def check_bytes(where: str, count: int, document: bool = False) -> None:
    _check(where, count, MAX_DOCUMENT_BYTES if document else MAX_BYTES, "bytes")


def _check(where: str, count: int, limit: int, things: str) -> None:
    if count > limit:
        raise InputError(f"{where}: {count:,} {things} is past the limit of {limit:,}")
