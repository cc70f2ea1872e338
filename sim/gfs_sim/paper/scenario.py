"""What the sensors measure and when they are there, in the paper's model."""

import math
from dataclasses import dataclass

import numpy as np

from gfs_sim.paper.cutoff import good_initial_availability
from gfs_sim.world.availability import cross_over
from gfs_sim.world.signals import drifting_signals, noise_variance
from gfs_sim.world.world import Process, World
from gfs_stream.base.types import Network
from gfs_stream.model.graph.basis import lowest_modes


@dataclass(frozen=True)
class Conditions:
    """The paper's model of a network at work."""

    p0: float = 0.8  # the share of nodes online at first
    epsilon: float = 0.02  # the chance per tick that a node changes state
    snr_db: float = 10
    correlation: float = 0.95  # of the signal from one tick to the next


def paper_world(
    network: Network, bandwidth: int, conditions: Conditions, rng: np.random.Generator
) -> World:
    """Bandlimited signals under white noise, and nodes that come and go at random."""
    world = World(network.ids)
    availability_rng, signal_rng, noise_rng = rng.spawn(3)
    first_online = good_initial_availability(network, conditions.p0, availability_rng)
    basis = lowest_modes(network.weights, bandwidth, "combinatorial").vectors
    noise_std = math.sqrt(noise_variance(basis, conditions.snr_db))

    def come_and_go() -> Process:
        world.available = first_online
        while True:
            yield world.env.timeout(1)
            world.available = cross_over(world.available, conditions.epsilon, availability_rng)

    def measure() -> Process:
        for signal in drifting_signals(basis, conditions.correlation, signal_rng):
            world.truth = signal
            world.measured = signal + noise_std * noise_rng.standard_normal(len(signal))
            yield world.env.timeout(1)

    world.env.process(come_and_go())
    world.env.process(measure())
    return world
