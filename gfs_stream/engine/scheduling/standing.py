"""The paper's schedule, GFS-NE: the best nodes stay selected for as long as they are online."""

import numpy as np

from gfs_stream.base.arrays import Floats, Indices, Mask
from gfs_stream.engine.policy import Policy
from gfs_stream.engine.sampling.sample_set import EMPTY
from gfs_stream.engine.sampling.sampler import Sampler
from gfs_stream.engine.scheduling.interface import Commands, Schedule
from gfs_stream.model.field_model import FieldModel

_UNSEEN = 1e-4  # a mode that the samples see this weakly, against the average one, is lost in noise


class Standing(Schedule):
    """It keeps G_S⁻¹, and makes up to K0 exchanges in a tick."""

    def __init__(self, model: FieldModel, policy: Policy, included: Indices) -> None:
        assert policy.budget is not None
        self._sampler = Sampler(
            model,
            policy.budget,
            max_exchanges=policy.max_exchanges,
            order=policy.exchange,
            include=included.tolist(),
        )
        self._sample = self._sampler.sample
        self._must_see_every_mode = model.behaviour.within_modes
        self._best_objective = np.inf

    @property
    def determined(self) -> bool:
        """Where a model has no sharp edge, the objective must be within twice the best so far."""
        sample = self._sample
        if not self._must_see_every_mode:
            return len(sample.nodes) > 0 and sample.objective <= 2 * self._best_objective
        gram = sample.rows.T @ sample.rows
        gram[np.diag_indices_from(gram)] -= _UNSEEN * np.trace(gram) / len(gram)
        try:
            # A test for a positive least eigenvalue, at a tenth of its cost.
            np.linalg.cholesky(gram)
        except np.linalg.LinAlgError:
            return False
        return True

    def resume(self, nodes: Indices) -> None:
        """Load the nodes, and factorise once."""
        self._sampler.load(nodes)

    def plan(self, eligible: Mask, elapsed: int) -> Commands:
        """Replace the members that have gone offline, and then improve the set."""
        replaced, improved = self._sampler.update(eligible)
        self.drift = self._sample.drift
        self._best_objective = min(self._best_objective, self._sample.objective)
        nodes = self._sample.nodes
        return Commands(nodes, nodes, replaced, improved, self._sample.objective)

    def inverse_of(self, nodes: Indices) -> Floats | None:
        """G_S⁻¹, if `nodes` are the whole selection."""
        if not np.array_equal(nodes, self._sample.nodes):
            return None
        used = self._sample.slots != EMPTY
        inverse: Floats = self._sample.inverse[np.ix_(used, used)]
        return inverse
