"""What a user decides about sampling."""

import difflib
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Integral, Real
from typing import Literal, TypeAlias

import numpy as np

from gfs_stream.base.arrays import Indices
from gfs_stream.base.errors import InputError
from gfs_stream.engine.alarms.limits import Alarm, Limit
from gfs_stream.engine.nodes.modes import CONTROLS, Control
from gfs_stream.model.field_model import FieldModel

Beta: TypeAlias = Literal["auto", "mu", "paper"] | float
PerQuantity: TypeAlias = float | Mapping[str, float] | None
Order: TypeAlias = Literal["best", "paper"]

_LEAST_MAX_SLEEP = 48  # ticks; longer saves a little more, but a dead sensor goes unnoticed longer
_DAY = 86_400
USUAL_TICK = 300.0  # seconds that a tick counts for while nothing says how long it is

_COUNTS = {
    **dict.fromkeys(["budget", "max_sleep", "max_commands"], 1),
    **dict.fromkeys(["max_exchanges", "audit", "silent_ticks", "seed"], 0),
}


@dataclass(frozen=True)
class Policy:
    """The options of `gfs-stream run` that steer the controller, under the same names.

    `tick` is in seconds; without it a tick is one step of the model. `max_sleep` is in ticks.
    `spare_flash` changes an `ahead` device's sleep seldom; the daemon sets it for Tasmota.
    """

    budget: int | None = None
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
    memory: bool = True
    max_duty: Literal["auto"] | float = "auto"
    target_error: PerQuantity = None
    learn: bool | None = None
    control: Control = "now"
    commands: bool = True
    max_sleep: int | None = None
    max_commands: int = 4
    tick: float | None = None
    discover: bool = False
    max_error: PerQuantity = None
    replace_suspects: bool = False
    spare_flash: bool = False
    alarm_below: PerQuantity = None
    alarm_above: PerQuantity = None
    alarms: Sequence[Alarm] = ()

    def __post_init__(self) -> None:
        for name, least in _COUNTS.items():
            value = getattr(self, name)
            if value is None and name in ("budget", "max_sleep"):
                continue
            if not isinstance(value, Integral) or not least <= int(value) < (
                math.inf if name == "seed" else 10**12
            ):
                raise InputError(
                    f"{name} must be a whole number of at least {least}, not {value!r}"
                )
        if self.exchange not in ("best", "paper"):
            raise InputError(f"exchange must be best or paper, not {self.exchange!r}")
        if self.control not in CONTROLS:
            raise InputError(f"control must be one of {', '.join(CONTROLS)}, not {self.control!r}")
        if self.max_duty != "auto" and not (_is_positive(self.max_duty) and self.max_duty <= 1):
            raise InputError(
                f"max_duty must be auto, or a share above 0 and up to 1, not {self.max_duty!r}"
            )
        self._check_errors()
        if not all(isinstance(alarm, Alarm) for alarm in self.all_alarms):
            raise InputError(f"alarms must be a list of Alarm, not {self.alarms!r}")
        if self.tick is not None and not _is_positive(self.tick):
            raise InputError(f"tick must be a positive number of seconds, not {self.tick!r}")
        if self.budget is None and not self.target_error and self.control not in ("none", "change"):
            raise InputError("give a budget (--budget) or an error to keep to (--target-error)")
        for ids in self.include, self.exclude:
            if isinstance(ids, str) or not isinstance(ids, Collection):
                raise InputError(f"include and exclude are lists of ids, not {ids!r:.60}")
        if both := sorted(set(self.include) & set(self.exclude)):
            raise InputError(f"node {both[0]!r} is both included and excluded")
        if self.budget is not None and len(set(self.include)) > self.budget:
            raise InputError(
                f"{len(set(self.include))} nodes are included, but the budget is {self.budget}"
            )

    def _check_errors(self) -> None:
        for name in "target_error", "max_error":
            for error in _by_quantity(getattr(self, name)).values():
                if error is not None and not _is_positive(error):
                    raise InputError(f"{name} must be a positive number, not {error!r}")
        if self.max_error and self.control != "change":
            raise InputError(
                f"--max-error needs --control change: with --control {self.control} a resting "
                "sensor measures nothing, so no largest error can be promised"
            )
        if self.control == "change" and not (self.target_error or self.max_error):
            raise InputError("--control change needs --target-error, --max-error or both")

    @property
    def remembers_without_dynamics(self) -> bool:
        """Whether each node's last reading is kept even if the model has no memory."""
        return self.control != "now" or self.learns(has_model=True)

    def learns(self, has_model: bool) -> bool:
        """Whether the model is refitted while the controller runs."""
        if self.learn is not None:
            return self.learn
        return bool(self.target_error or self.max_error) or not has_model

    def target_of(self, quantity: str) -> float | None:
        """The RMS error to keep a quantity to."""
        return _of(quantity, self.target_error)

    def max_error_of(self, quantity: str) -> float | None:
        """The largest error that is promised for a quantity."""
        return _of(quantity, self.max_error)

    @property
    def all_alarms(self) -> list[Alarm]:
        """Those of `alarm_below`, `alarm_above` and `alarms`."""
        below = _by_quantity(self.alarm_below)
        above = _by_quantity(self.alarm_above)
        fleet_wide = [
            Alarm(quantity=name, below=below.get(name), above=above.get(name))
            for name in below | above
        ]
        return [*fleet_wide, *self.alarms]

    def limits_of(self, quantity: str) -> tuple[Limit, ...]:
        """A quantity's limits. With no error to keep to, a hysteresis may be left as None."""
        usual = self.target_of(quantity) or self.max_error_of(quantity)
        return tuple(
            limit
            for alarm in self.all_alarms
            if alarm.quantity in (None, quantity)
            for limit in alarm.limits(usual)
        )

    def longest_sleep(self, node_count: int) -> int:
        """In ticks. By default it costs a small budget no more than a quarter of its readings."""
        rounds = math.ceil(4 * node_count / self.budget) if self.budget else 0
        return self.max_sleep or max(_LEAST_MAX_SLEEP, rounds)

    def seconds_a_tick(self, model: FieldModel | None) -> float | None:
        """A tick of unknown length counts as the model's step, if that is known."""
        return self.tick or (model.dynamics.step if model and model.dynamics else None)

    def ticks_a_day(self, model: FieldModel | None) -> float:
        """A tick of which nothing says how long it is counts as five minutes."""
        return _DAY / (self.seconds_a_tick(model) or USUAL_TICK)

    def named_nodes(self, ids: tuple[str, ...]) -> tuple[Indices, Indices]:
        """The positions in `ids` of the included and of the excluded nodes.

        With `discover`, a name may be that of a node still to come.
        """
        named = {*self.include, *self.exclude}
        positions = {node: i for i, node in enumerate(ids) if node in named} if named else {}
        for node in () if self.discover else sorted(named - positions.keys()):
            nearest = difflib.get_close_matches(str(node), ids[:10_000], 1)
            hint = f"; did you mean {nearest[0]!r}?" if nearest else ""
            verb = "included" if node in self.include else "excluded"
            raise InputError(f"the {verb} node {node!r} is not in the network{hint}")
        included, excluded = (
            np.array([positions[node] for node in group if node in positions], np.intp)
            for group in (self.include, self.exclude)
        )
        return included, excluded


def _of(quantity: str, given: PerQuantity) -> float | None:
    return given.get(quantity) if isinstance(given, Mapping) else given


def _by_quantity(given: PerQuantity) -> dict[str | None, float]:
    """None stands for every quantity."""
    if isinstance(given, Mapping):
        return {**given}  # type: ignore[dict-item]
    return {} if given is None else {None: given}


def _is_positive(value: object) -> bool:
    return isinstance(value, Real) and 1e-100 < float(value) < 1e100
