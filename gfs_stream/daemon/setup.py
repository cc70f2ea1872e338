"""All that a run is given. A reload makes another."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import orjson

from gfs_stream.base.types import Network, Readings
from gfs_stream.daemon.settings import Settings
from gfs_stream.engine.learning.learner import Background
from gfs_stream.engine.live import LiveController
from gfs_stream.engine.policy import Policy
from gfs_stream.model.field_model import FieldModel

Models = Mapping[str, FieldModel | None]

_USUAL_TICK = 300.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Setup:
    """`ids` are the nodes that the files list, and `models` those that they give, by quantity.

    `history` is what learning starts from where it has learned nothing yet. `max_sleep` is in
    seconds, since the length of a tick may not be known before it comes.
    """

    settings: Settings
    policy: Policy
    ids: tuple[str, ...]
    models: Models
    network: Network | None = None
    history: Mapping[str, Readings] = field(default_factory=dict)
    max_sleep: float | None = None
    state_dir: Path | None = None

    def controller(
        self, ids: tuple[str, ...], models: Models, seconds: float | None, background: Background
    ) -> LiveController:
        """For ticks of so many `seconds`."""
        policy = replace(self.policy, tick=seconds)
        if self.max_sleep is not None:
            steps = [m.dynamics.step for m in models.values() if m and m.dynamics]
            tick = seconds or next(filter(None, steps), _USUAL_TICK)
            policy = replace(policy, max_sleep=max(int(self.max_sleep / tick + 1e-6), 1))
        return LiveController(
            models,
            policy,
            ids=ids,
            network=self.network,
            mixed=is_mixed(self.settings),
            background=background,
        )

    def origin_of(self, quantity: str) -> str:
        """Tells one fitted model from another. It is empty for a graph's model, and for none."""
        if (model := self.models[quantity]) is None or model.mean is None:
            return ""
        parts = orjson.dumps(model.ids), model.mean.tobytes(), model.factor.tobytes()
        return hashlib.sha256(b"".join(parts)).hexdigest()[:16]

    def goes_on_from(self, quantity: str, origin: str) -> bool:
        """Whether a model that was learned from `origin` takes the place of the given one."""
        if self.models[quantity] is None:
            return True
        return self.policy.learns(has_model=True) and origin == self.origin_of(quantity)


def is_learned(model: FieldModel | None) -> bool:
    """From readings, by `fit` or by the daemon."""
    return model is not None and model.mean is not None


def is_mixed(settings: Settings) -> bool:
    """Whether some devices are not steered as the run's `control` says."""
    return any(
        table.control not in (None, settings.control) or table.threshold is not None
        for table in settings.devices
    )
