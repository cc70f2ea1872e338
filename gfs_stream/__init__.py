"""Know the value at every sensor from as few transmissions as possible.

The names below are the library. Everything in the submodules is internal and may change. A name is
imported when it is first used, so that a command or a refit's process loads only what it needs.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from gfs_stream.base.errors import InputError
    from gfs_stream.base.types import Network, Readings
    from gfs_stream.engine.alarms.limits import Alarm
    from gfs_stream.engine.controller import Controller, Field, Selection
    from gfs_stream.engine.offline.checking.findings import check_readings
    from gfs_stream.engine.offline.filling import Filled, fill_readings
    from gfs_stream.engine.policy import Policy
    from gfs_stream.history.readings import read_readings
    from gfs_stream.model.field_model import FieldModel
    from gfs_stream.model.graph.models import bandlimited_model, smooth_model
    from gfs_stream.model.learned import fit_model
    from gfs_stream.model.store import load_model, save_model
    from gfs_stream.network import read_network
    from gfs_stream.tables.options import FileOptions

__all__ = [
    "Alarm",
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
    "check_readings",
    "fill_readings",
    "fit_model",
    "load_model",
    "read_network",
    "read_readings",
    "save_model",
    "smooth_model",
]

_MODULES = {
    "base.errors": ("InputError",),
    "base.types": ("Network", "Readings"),
    "engine.alarms.limits": ("Alarm",),
    "engine.controller": ("Controller", "Field", "Selection"),
    "engine.offline.checking.findings": ("check_readings",),
    "engine.offline.filling": ("Filled", "fill_readings"),
    "engine.policy": ("Policy",),
    "history.readings": ("read_readings",),
    "model.field_model": ("FieldModel",),
    "model.graph.models": ("bandlimited_model", "smooth_model"),
    "model.learned": ("fit_model",),
    "model.store": ("load_model", "save_model"),
    "network": ("read_network",),
    "tables.options": ("FileOptions",),
}

if not TYPE_CHECKING:  # or a type checker would accept any name

    def __getattr__(name):
        for module, names in _MODULES.items():
            if name in names:
                return getattr(importlib.import_module(f"{__name__}.{module}"), name)
        if name == "network":  # `gfs_stream.network.write_network` is public too
            return importlib.import_module(f"{__name__}.network")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__():
        return sorted({*globals(), *__all__})
