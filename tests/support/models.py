"""Small seeded networks and models."""

import numpy as np
from scipy.sparse import csr_array

from gfs_sim.world import graphs
from gfs_stream import FieldModel, Network, bandlimited_model


def names(count):
    return tuple(map(str, range(count)))


def network_of(weights):
    return Network(names(weights.shape[0]), csr_array(weights, dtype=float))


def sensor_network(count, seed=0):
    return graphs.generate("sensor", count, np.random.default_rng(seed))


def paper_model(count=60, bandwidth=6, seed=0):
    return bandlimited_model(sensor_network(count, seed), bandwidth)


def arbitrary_model(count=40, width=10, seed=0):
    """A learned model whose factor is neither orthogonal nor evenly scaled."""
    rng = np.random.default_rng(seed)
    factor = rng.standard_normal((count, width)) @ rng.standard_normal((width, width))
    return FieldModel("learned", names(count), factor, mu=0.5, mean=rng.normal(20, 3, count))


def wave_model(count, width=24, seed=0):
    """A smooth orthonormal factor on random points, which needs no eigensolver."""
    rng = np.random.default_rng(seed)
    x, y = np.pi * rng.random((2, count))
    waves = sorted(np.ndindex(width, width), key=lambda k: k[0] ** 2 + k[1] ** 2)[:width]
    factor = np.linalg.qr(np.column_stack([np.cos(i * x) * np.cos(j * y) for i, j in waves]))[0]
    return FieldModel("bandlimited", names(count), np.ascontiguousarray(factor))
