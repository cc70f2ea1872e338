"""Scoring every method over a range of budgets, and finding the smallest that is good enough."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial

from gfs_sim.backtest.rivals import ON_CHANGE
from gfs_sim.backtest.scoring import Score
from gfs_sim.backtest.steering import Schedule, Steering
from gfs_sim.backtest.trial import Backtest
from gfs_sim.backtest.workers import Workers
from gfs_stream.base.errors import InputError

_SHARES = (0.05, 0.1, 0.15, 0.25, 0.35, 0.5)
_SHARES_IF_NEEDED = (0.7, 0.9)
_LONG = 2000  # rows, from which one schedule takes longer to play than a process to start

Curve = dict[int, Score]
Progress = Callable[[int, int], None]


@dataclass(frozen=True)
class Sweep:
    """`curves` holds every budget tried, in order; `budgets` are those that all methods share.

    `smallest` is each method's smallest budget that met `target_error` at the unsampled nodes, or
    None if none did.
    """

    budgets: list[int]
    curves: dict[str, Curve]
    target_error: float | None
    smallest: dict[str, int | None]

    @property
    def best(self) -> tuple[str, int] | None:
        """The method that meets the target with the fewest nodes measuring, and that number."""
        met = [(name, m) for name, m in self.smallest.items() if m and name != ON_CHANGE]
        return min(met, key=lambda pair: pair[1], default=None)

    @property
    def featured(self) -> tuple[str, int]:
        """The run to show node by node: the first method's, at the target or a middling budget."""
        method = next(iter(self.curves))
        return method, self.smallest.get(method) or self.budgets[len(self.budgets) // 2]


def sweep(
    backtest: Backtest,
    budgets: Sequence[int] = (),
    target_error: float | None = None,
    progress: Progress = lambda done, total: None,
) -> Sweep:
    """Try `budgets`. With none given, try a range, and search it for `target_error`."""
    shared = sorted(set(budgets)) or _budgets_at(backtest, _SHARES)
    runs = [(method, budget) for method in backtest.methods for budget in shared]
    searched = backtest.methods if target_error is not None and not budgets else []
    workers = Workers(progress)
    workers.expect(len(runs) + len(searched))

    curves: dict[str, Curve] = {method: {} for method in backtest.methods}
    scores = workers.run([partial(backtest.score, *run) for run in runs])
    for (method, budget), result in zip(runs, scores, strict=True):
        curves[method][budget] = result
    # Send-on-change always leaves something to score, even of nodes never seen together.
    telling = [curve for method, curve in curves.items() if method != ON_CHANGE]
    if curves:
        _require_scores(s for curve in telling or curves.values() for s in curve.values())
    if target_error is None:
        return Sweep(shared, curves, None, {})

    searches = [partial(_search, backtest, name, curves[name], target_error) for name in searched]
    curves.update(zip(searched, workers.run(searches), strict=True))
    smallest = {method: _smallest(curve, target_error) for method, curve in curves.items()}
    return Sweep(shared, curves, target_error, smallest)


def play_schedules(
    steering: Steering, budgets: Sequence[int] = (), progress: Progress = lambda done, total: None
) -> list[Schedule]:
    """Every schedule that keeps to the errors; or, for several quantities, to each budget."""
    has_goal = steering.targets or steering.max_errors
    usual = [None] if has_goal else _budgets_at(steering.first, _SHARES)
    jobs = steering.jobs(sorted(set(budgets)) or usual)
    workers = Workers(progress, long=len(steering.first.played) >= _LONG)
    workers.expect(len(jobs))
    # The first and the last job are the longest, so they start together.
    schedules = workers.run(jobs[-1:] + jobs[:-1])
    return schedules[1:] + schedules[:1]


def require_scored(schedules: Sequence[Schedule]) -> None:
    """Refuse schedules that never left a recorded reading to estimate."""
    for name in schedules[0].scores:
        _require_scores((each.scores[name] for each in schedules), name and f" of {name}")


def _require_scores(scores: Iterable[Score], of: str = "") -> None:
    if not any(result.scored for result in scores):
        raise InputError(
            f"nothing could be scored: no played row has a reading{of} from a node that was not "
            "sampled. Try a smaller --budget or a larger --target-error, or, if the sensors "
            "report at different times, a longer --step"
        )


def _budgets_at(backtest: Backtest, shares: Sequence[float]) -> list[int]:
    nodes = len(backtest.ids)
    return sorted({max(int(share * nodes), backtest.least_budget) for share in shares})


def _smallest(curve: Curve, target: float) -> int | None:
    met = [budget for budget, s in curve.items() if s.rmse is not None and s.rmse <= target]
    return min(met, default=None)


def _search(backtest: Backtest, method: str, tried: Curve, target: float) -> Curve:
    """`tried`, and more budgets until one meets the target and the one just below does not."""
    curve = dict(tried)
    for budget in _budgets_at(backtest, _SHARES_IF_NEEDED):
        if _smallest(curve, target) is None and budget not in curve:
            curve[budget] = backtest.score(method, budget)
    while (enough := _smallest(curve, target)) is not None:
        too_few = max((b for b in curve if b < enough), default=backtest.least_budget - 1)
        if enough - too_few == 1:
            break
        middle = (too_few + enough) // 2
        curve[middle] = backtest.score(method, middle)
    return dict(sorted(curve.items()))
