"""Keep the best M of N sensors awake, and reconstruct the rest.

The names below are the library. Everything in the submodules is internal and may change.
"""

from gfs_stream.base.errors import InputError
from gfs_stream.base.types import Network, Readings
from gfs_stream.engine.controller import Controller, Field, Selection
from gfs_stream.engine.filling import Filled, fill_readings
from gfs_stream.engine.policy import Policy
from gfs_stream.history.readings import read_readings
from gfs_stream.model.field_model import FieldModel
from gfs_stream.model.graph.models import bandlimited_model, smooth_model
from gfs_stream.model.learned import fit_model
from gfs_stream.model.store import load_model, save_model
from gfs_stream.network import read_network
from gfs_stream.tables.options import FileOptions

__all__ = [
    "Controller",
    "Field",
    "FieldModel",
    "FileOptions",
    "Filled",
    "InputError",
    "Network",
    "Policy",
    "Readings",
    "Selection",
    "bandlimited_model",
    "fill_readings",
    "fit_model",
    "load_model",
    "read_network",
    "read_readings",
    "save_model",
    "smooth_model",
]
