"""The retained topic `forecast`, and `forecast/<quantity>` where there are several."""

import math

import numpy as np
import orjson

from gfs_stream.daemon.core.outbox import Message
from gfs_stream.daemon.runtime.runtime import Runtime
from gfs_stream.devices.wire.topics import Topics, of_quantity
from gfs_stream.engine.policy import USUAL_TICK
from gfs_stream.engine.status import Outlook

_MOST_HORIZONS = 24


def outlook_of(runtime: Runtime, quantity: int) -> Outlook | None:
    """From the field that has just been made, if a forecast is wanted."""
    if (seconds := runtime.setup.forecast) is None:
        return None
    controller = runtime.controller
    name = runtime.quantities[quantity]
    tick = controller.policy.seconds_a_tick(controller.models[name]) or USUAL_TICK
    ticks = max(math.ceil(seconds / tick - 1e-6), 1)
    count = min(ticks, _MOST_HORIZONS)
    return controller.forecast([-(-ticks * step // count) for step in range(1, count + 1)], name)


def forecast_messages(runtime: Runtime, quantity: int, outlook: Outlook | None) -> list[Message]:
    """With no `outlook` they withdraw the forecast. A place has a column, but no values."""
    payload = b""
    settings = runtime.setup.settings
    if outlook is not None:
        values, std = np.pad(
            [outlook.values, outlook.std],
            [(0, 0), (0, 0), (0, len(settings.places))],
            constant_values=np.nan,
        )
        with np.errstate(over="ignore"):
            arrays = {"ticks": outlook.ticks, "values": values, "std": std.astype(np.float32)}
        payload = orjson.dumps({"tick": outlook.tick} | arrays, option=orjson.OPT_SERIALIZE_NUMPY)
    topics = of_quantity(Topics(settings.network).forecast, runtime.quantities, quantity)
    return [Message(topic, payload) for topic in topics]
