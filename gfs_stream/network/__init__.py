"""Files in; ids, weights, positions and readings out."""

from gfs_stream.base.geometry import distances, nearest_neighbour_network
from gfs_stream.base.ids import align_readings
from gfs_stream.base.types import Network, Positions, Readings
from gfs_stream.history.readings import read_readings
from gfs_stream.network.reading import read_network
from gfs_stream.network.writing import write_network
from gfs_stream.tables.options import FileOptions

__all__ = [
    "FileOptions",
    "Network",
    "Positions",
    "Readings",
    "align_readings",
    "distances",
    "nearest_neighbour_network",
    "read_network",
    "read_readings",
    "write_network",
]
