"""Made-up sensor histories whose true covariance is known."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy.spatial.distance import cdist

from gfs_stream.network import Network, Positions, Readings, nearest_neighbour_network


@dataclass(frozen=True)
class Site:
    network: Network
    mean: np.ndarray
    covariance: np.ndarray

    def draw(self, steps, seed=0, gaps=0.0):
        rng = np.random.default_rng(seed)
        values = rng.multivariate_normal(self.mean, self.covariance, steps, method="cholesky")
        values[rng.random(values.shape) < gaps] = np.nan
        return values

    def readings(self, values):
        return Readings(self.network.ids, tuple(map(str, range(len(values)))), values)

    def without_positions(self):
        return replace(self, network=replace(self.network, positions=None))


def site(node_count, seed=0):
    """Weather in the unit square: a common level, a smooth field and each node's own noise."""
    rng = np.random.default_rng(seed)
    points = rng.random((node_count, 2))
    ids = tuple(f"n{node}" for node in range(node_count))
    field = np.exp(-((cdist(points, points) / 0.45) ** 1.7))
    covariance = 4 + 4 * field + np.diag(rng.uniform(0.03, 0.2, node_count))
    mean = 15 + 4 * points[:, 0] + 0.3 * rng.standard_normal(node_count)
    return Site(nearest_neighbour_network(ids, Positions(points)), mean, covariance)


def write_site(place, values, folder: Path):
    """`readings.csv` and `nodes.csv`, as a user would have them."""
    ids, points = place.network.ids, place.network.positions.coordinates
    rows = [",".join(["time", *ids])]
    for step, row in enumerate(values):
        rows.append(",".join([str(step), *("" if np.isnan(v) else f"{v:.4f}" for v in row)]))
    (folder / "readings.csv").write_text("\n".join(rows))
    rows = [
        "id,x,y",
        *(f"{name},{x:.5f},{y:.5f}" for name, (x, y) in zip(ids, points, strict=True)),
    ]
    (folder / "nodes.csv").write_text("\n".join(rows))
    return folder / "readings.csv", folder / "nodes.csv"
