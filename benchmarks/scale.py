"""10,000 to 1,000,000 nodes through the daemon and Mosquitto, with K=100 and M=300."""

import asyncio
import time
from collections.abc import Iterator
from statistics import median
from typing import NamedTuple

import numpy as np
import orjson
import psutil

from benchmarks.common import Row, churn, shown
from benchmarks.rig import ROOT, Rig, next_on, rig_for
from gfs_stream import Network
from gfs_stream.devices.wire.outgoing import decode_field
from tests.support.models import sensor_network

_SIZES = (10_000, 100_000, 1_000_000)
_TICKS = 60


class Costs(NamedTuple):
    start_up: float
    first_tick: float
    tick: float
    field: float
    memory: float


def scale() -> Iterator[Row]:
    smaller = None
    for size in _SIZES:
        network = sensor_network(size)
        with rig_for(network) as rig:
            start = time.perf_counter()
            daemon = rig.start_daemon(
                "--budget", 300, "--bandwidth", 100, "--no-commands", "--field-format", "binary"
            )
            start_up = time.perf_counter() - start
            ticks, fields = asyncio.run(_play(rig, network))
            memory = psutil.Process(daemon.process.pid).memory_info().rss
        costs = Costs(start_up, ticks[0], median(ticks), median(fields), memory)
        detail = ", ".join(
            f"{name.replace('_', ' ')} {shown(getattr(costs, name))}" for name in Costs._fields[:4]
        )
        factors = memory / (8 * 100 * size)
        yield Row(f"Memory, N={size:,}", factors, "× factor", f"{memory / 1e6:,.0f} MB; {detail}")
        if smaller is not None:
            growth = dict(zip(Costs._fields, np.divide(costs, smaller), strict=True))
            start_up_growth = growth.pop("start_up")
            detail = ", ".join(f"{name.replace('_', ' ')} {x:.1f} ×" for name, x in growth.items())
            sizes = f"N={size // 10:,} to {size:,}"
            start_ups = f"{shown(costs.start_up)} against {shown(smaller.start_up)}"
            yield Row(f"Start-up's growth, {sizes}", start_up_growth, "×", start_ups)
            yield Row(f"Steepest other growth, {sizes}", max(growth.values()), "×", detail)
        smaller = costs


async def _play(rig: Rig, network: Network) -> tuple[list[float], list[float]]:
    """Seconds from the availability to the selection, and from the readings to the field."""
    rng, ids = np.random.default_rng(4), np.array(network.ids)
    x, y = network.positions.coordinates.T
    ticks, fields, before = [], [], np.ones(len(ids), bool)
    async with asyncio.timeout(1800), rig.client() as client:
        await client.subscribe([(ROOT + "selection", 1), (ROOT + "field", 1)])
        for tick, online in enumerate(churn(len(ids), _TICKS)):
            changes = {
                "online": ids[online > before].tolist(),
                "offline": ids[online < before].tolist(),
            }
            payload, before = orjson.dumps(changes), online
            start = time.perf_counter()
            await client.publish(ROOT + "availability", payload, 1)
            await client.publish(ROOT + "tick", orjson.dumps({"tick": tick}), 1)
            nodes = np.array(orjson.loads(await next_on(client, ROOT + "selection"))["nodes"], int)
            ticks.append(time.perf_counter() - start)

            values = np.sin(9 * x[nodes] + tick) * np.cos(7 * y[nodes]) + rng.normal(0, 0.1, 300)
            payload = orjson.dumps(
                {"values": dict(zip(map(str, nodes), values.tolist(), strict=True))}
            )
            start = time.perf_counter()
            await client.publish(ROOT + "readings", payload, 1)
            payload = await next_on(client, ROOT + "field")
            fields.append(time.perf_counter() - start)
            errors = decode_field(payload)["values"] - np.sin(9 * x + tick) * np.cos(7 * y)
            if not (online[nodes].all() and errors.std() < 0.2):
                raise AssertionError(
                    f"tick {tick}: an offline member, or an error of {errors.std()}"
                )
    return ticks, fields
