"""What a user decides about sampling."""

import difflib
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Integral

import numpy as np

from gfs_stream.base.arrays import Indices
from gfs_stream.base.errors import InputError
from gfs_stream.engine.estimation.reconstruction import Beta
from gfs_stream.engine.sampling.sampler import Order


@dataclass(frozen=True)
class Policy:
    """The options of `gfs-stream run` that steer the controller, under the same names."""

    budget: int
    _: KW_ONLY
    max_exchanges: int = 50
    exchange: Order = "best"
    beta: Beta = "auto"
    audit: int = 0
    include: Sequence[str] = ()
    exclude: Sequence[str] = ()
    silent_ticks: int = 5
    reject_wild: bool = True
    damp_flapping: bool = True
    sleep_disconnects: bool = False
    seed: int = 0

    def __post_init__(self) -> None:
        for name, least in ("budget", 1), ("max_exchanges", 0), ("audit", 0), ("silent_ticks", 0):
            value = getattr(self, name)
            if not isinstance(value, Integral) or not least <= int(value) < 10**12:
                raise InputError(
                    f"{name} must be a whole number of at least {least}, not {value!r}"
                )
        if self.exchange not in ("best", "paper"):
            raise InputError(f"exchange must be best or paper, not {self.exchange!r}")
        if isinstance(self.include, str) or isinstance(self.exclude, str):
            raise InputError("include and exclude are lists of ids, not one string")
        if both := sorted(set(self.include) & set(self.exclude)):
            raise InputError(f"node {both[0]!r} is both included and excluded")
        if len(set(self.include)) > self.budget:
            raise InputError(
                f"{len(set(self.include))} nodes are included, but the budget is {self.budget}"
            )

    def named_nodes(self, ids: tuple[str, ...]) -> tuple[Indices, Indices]:
        """The positions in `ids` of the included and of the excluded nodes."""
        named = {*self.include, *self.exclude}
        positions = {node: i for i, node in enumerate(ids) if node in named} if named else {}
        for node in sorted(named - positions.keys()):
            nearest = difflib.get_close_matches(str(node), ids[:10_000], 1)
            hint = f"; did you mean {nearest[0]!r}?" if nearest else ""
            verb = "included" if node in self.include else "excluded"
            raise InputError(f"the {verb} node {node!r} is not in the network{hint}")
        included, excluded = (
            np.array([positions[node] for node in group], np.intp)
            for group in (self.include, self.exclude)
        )
        return included, excluded
