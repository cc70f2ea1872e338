import numpy as np
import pytest

from gfs_stream.model.dynamics import Dynamics
from gfs_stream.model.learning.draws import drawn, likeliest
from gfs_stream.model.learning.moments import Moments

STEPS, COUNT = 8, 3


@pytest.mark.parametrize("noise", [0.0, np.array([0.05, 0, 0.3])])
def test_draws_have_the_posterior_of_the_whole_recording(noise):
    rng = np.random.default_rng(0)
    modes, kept = rng.normal(size=(COUNT, COUNT)) + np.eye(COUNT), np.array([0.95, 0.6, 0.1])
    steps = range(STEPS)
    joint = np.block([[modes * kept ** abs(s - t) @ modes.T for s in steps] for t in steps])
    joint += np.diag(np.tile(noise + np.zeros(COUNT), STEPS))
    cells = rng.multivariate_normal(np.zeros(len(joint)), joint)
    read = rng.random(len(cells)) < 0.35
    gain = np.linalg.solve(joint[read][:, read], joint[read]).T
    mean, covariance = gain @ cells[read], joint - gain @ joint[read]

    table = np.where(read, cells, np.nan).reshape(STEPS, COUNT)
    dynamics = Dynamics(modes, kept, None, noise)
    assert likeliest(table, dynamics).ravel()[~read] == pytest.approx(mean[~read], abs=0.03)
    draws = np.array([drawn(table, dynamics, rng).ravel() for _ in range(600)])
    assert (draws[:, read] == cells[read]).all()
    whitened = np.linalg.solve(
        np.linalg.cholesky(covariance[~read][:, ~read]), (draws - mean)[:, ~read].T
    )
    assert whitened @ whitened.T / len(draws) == pytest.approx(np.eye(len(whitened)), abs=0.2)


def test_moments_cut_and_extended_again_are_as_they_were():
    rng = np.random.default_rng(0)
    levels, changes = (np.cov(rng.normal(size=(5, 20))) for _ in range(2))
    whole = Moments(np.array([0, 2, 3, 7, 8]), rng.normal(size=5), levels, changes, rng.random(5))
    again = whole.among(np.array([2, 7])).extended(whole)
    for name, value in vars(whole).items():
        assert getattr(again, name) == pytest.approx(value)
