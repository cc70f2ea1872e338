"""The measurements of `benchmarks.release`. With public names alone, they run on any release.

Ticks and refits are in CPU seconds. Each job makes its own imports, since the peak memory of this
process would count as that of the command which it starts.
"""

import json
import resource
import subprocess
import sys
import time
from collections.abc import Iterable
from statistics import median
from typing import Any

Figures = dict[str, float]

_SETTLING = 15  # ticks that are not scored
_REFIT = 10  # a tick that takes so many usual ones holds a refit


def command(*words: str) -> Figures:
    start = time.perf_counter()
    subprocess.run([sys.executable, "-P", "-m", "gfs_stream", *words], capture_output=True)
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
    return {"seconds": seconds, "megabytes": peak / (2**20 if sys.platform == "darwin" else 1024)}


def paper() -> Figures:
    """K=50 and M=150, with a fifth of the nodes offline and 2% changing in each tick."""
    import numpy as np

    from gfs_stream import Controller, Policy, bandlimited_model
    from gfs_stream.network import Positions, nearest_neighbour_network

    rng = np.random.default_rng(0)
    places = Positions(rng.random((1000, 2)))
    model = bandlimited_model(nearest_neighbour_network(tuple(map(str, range(1000))), places), 50)
    rows = rng.normal(rng.normal(size=(400, 50)) @ model.factor.T, 0.05)
    offline = rng.random(1000) < 0.2
    for row in rows:
        offline ^= rng.random(1000) < 0.02
        row[offline] = np.nan
    return _played(Controller(model, Policy(150)), rows)


def memory(path: str, node_count: str, history: str, ticks: str) -> Figures:
    """A model of the first nodes and rows, and a quarter of the nodes sampled in the next rows."""
    import numpy as np

    from gfs_stream import Controller, Policy, Readings, fit_model, read_readings

    whole = read_readings(path)
    nodes = np.flatnonzero(np.isfinite(whole.values).mean(axis=0) > 0.7)[: int(node_count)]
    past, rows = np.split(whole.values[:, nodes], [int(history)])
    ids = tuple(whole.ids[node] for node in nodes)
    model = fit_model(Readings(ids, whole.times[: len(past)], past))
    rows = rows[np.isfinite(rows).mean(axis=1) > 0.5][: int(ticks)]
    return _played(Controller(model, Policy(len(ids) // 4)), rows)


def autopilot(path: str, ticks: str, control: str) -> Figures:
    from gfs_stream import Controller, Policy, read_readings

    whole = read_readings(path)
    policy = Policy(target_error=0.2, control=control, tick=600)
    return _played(Controller(None, policy, ids=whole.ids), whole.values[: int(ticks)])


def _played(controller: Any, rows: Iterable[Any]) -> Figures:
    """A node reports when it is asked, and past its threshold or heartbeat once it has them."""
    import numpy as np

    everyone = np.arange(len(controller.ids))
    sent, sent_at, thresholds = np.zeros((3, len(everyone)))
    seconds, squares, shares = [], [], []
    for tick, row in enumerate(rows):
        online = np.isfinite(row)
        start = time.process_time()
        controller.set_availability(everyone, online)
        selection = controller.open_tick(tick)
        opening = time.process_time() - start
        nodes = selection.nodes
        if controller.policy.control == "change":
            due = (np.abs(row - sent) > thresholds) | (thresholds == 0)
            due |= tick - sent_at >= (selection.heartbeat or 1)
            nodes = np.union1d(nodes, np.flatnonzero(due & online))
            sent[nodes], sent_at[nodes] = row[nodes], tick
            thresholds[nodes] = (selection.thresholds or {}).get("", 0)
        start = time.process_time()
        controller.report(nodes, row[nodes])
        field = controller.close_tick()
        seconds.append(opening + time.process_time() - start)
        squares.append(np.nanmean((field.values - row) ** 2))
        shares.append(len(nodes) / len(row))
    usual = median(seconds[_SETTLING:])
    return {
        "tick": usual,
        "refits": sum(spent - usual for spent in seconds[_SETTLING:] if spent > _REFIT * usual),
        "error": float(np.sqrt(np.mean(squares[_SETTLING:]))),
        "share": float(np.mean(shares[_SETTLING:])),
    }


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (command, paper, memory, autopilot)}
    print(json.dumps(jobs[sys.argv[1]](*sys.argv[2:])))
