"""All that a run is given. A reload makes another."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import orjson

from gfs_stream.base.natures import Nature, nature_of
from gfs_stream.base.types import Network, Places, Positions, Readings
from gfs_stream.daemon.core.batch import Kind
from gfs_stream.daemon.core.settings import Settings
from gfs_stream.engine.learning.learner import Background
from gfs_stream.engine.live import LiveController
from gfs_stream.engine.places import PlaceEstimator
from gfs_stream.engine.policy import USUAL_TICK, Policy
from gfs_stream.engine.snapshot import positions_in
from gfs_stream.model.field_model import FieldModel

Models = Mapping[str, FieldModel | None]


@dataclass(frozen=True, eq=False, kw_only=True)
class Setup:
    """`ids` are the nodes that the files list, and `models` those that they give, by quantity.

    `history` is what learning starts from where it has learned nothing yet. `max_sleep` and
    `forecast` are in seconds, since the length of a tick may not be known before it comes.
    """

    settings: Settings
    policy: Policy
    ids: tuple[str, ...]
    models: Models
    network: Network | None = None
    places: Places | None = None
    history: Mapping[str, Readings] = field(default_factory=dict)
    max_sleep: float | None = None
    forecast: float | None = None
    state_dir: Path | None = None

    def controller(
        self, ids: tuple[str, ...], models: Models, seconds: float | None, background: Background
    ) -> LiveController:
        """For ticks of so many `seconds`."""
        policy = replace(self.policy, tick=seconds, spare_flash=self.settings.wears_flash)
        if self.max_sleep is not None:
            steps = [m.dynamics.step for m in models.values() if m and m.dynamics]
            tick = seconds or next(filter(None, steps), USUAL_TICK)
            policy = replace(policy, max_sleep=max(int(self.max_sleep / tick + 1e-6), 1))
        return LiveController(
            models,
            policy,
            ids=ids,
            network=self.network,
            mixed=is_mixed(self.settings),
            background=background,
            natures={name: self.nature_of(name) for name in models},
        )

    def positions_of(self, ids: tuple[str, ...]) -> Positions | None:
        """From the network, or else the given models."""
        for source in (self.network, *self.models.values()):
            if source is not None and source.positions is not None:
                return source.positions.of(positions_in(source.ids, ids))
        return None

    def place_estimators(self, ids: tuple[str, ...]) -> dict[str, PlaceEstimator]:
        """By quantity. There are none without positions."""
        if not ids or (sensors := self.positions_of(ids)) is None:
            return {}
        places = None if self.places is None else self.places.positions
        estimators = {}
        for name, model in self.models.items():
            remembers = (
                model is None or model.dynamics is not None or self.policy.learns(has_model=True)
            )
            estimators[name] = PlaceEstimator(
                ids, sensors, places, self.nature_of(name), remembers and self.policy.memory
            )
        return estimators

    def nature_of(self, quantity: str) -> Nature:
        """A payload's key says most: what a user calls `rain` may be a counter or a rate."""
        names = list(self.models)
        keys = [
            path.rpartition(".")[2]
            for table in self.settings.devices
            if len(names) == 1 or (table.quantity or names[0]).casefold() == quantity.casefold()
            for path in (*table.reading_path, table.quantity or "")
        ]
        return nature_of(*keys, quantity, self.settings.unit_of(names.index(quantity)))

    def states(self, node: str, kind: Kind) -> bool:
        """Whether the tables themselves can have given a node this kind."""
        tables = [table for table in self.settings.devices if table.covers(node)]
        thresholds = {table.threshold for table in tables}
        return (
            self.settings.control != "change"
            and kind.control in {table.control for table in tables}
            and thresholds.issuperset(kind.thresholds.values())
            and kind.heartbeat is None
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


def is_mixed(settings: Settings) -> bool:
    """Whether some devices may not be steered as the run's `control` says."""
    return any(
        table.control not in (None, "now")
        or table.threshold is not None
        or settings.control != "now"  # any of its devices may have to be spared
        for table in settings.devices
    )
