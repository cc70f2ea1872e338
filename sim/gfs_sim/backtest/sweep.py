"""Scoring every method over a range of budgets, and finding the smallest that is good enough."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from gfs_sim.backtest.scoring import Score
from gfs_sim.backtest.trial import Backtest

_SHARES = (0.05, 0.1, 0.15, 0.25, 0.35, 0.5)
_SHARES_IF_NEEDED = (0.7, 0.9)

Curve = dict[int, Score]


@dataclass(frozen=True)
class Sweep:
    """`curves` holds every budget tried, in order; `budgets` are those that all methods share.

    `smallest` is each method's smallest budget that met `target_error`, or None if none did.
    """

    budgets: list[int]
    curves: dict[str, Curve]
    target_error: float | None
    smallest: dict[str, int | None]

    @property
    def best(self) -> tuple[str, int] | None:
        """The method that meets the target with the fewest nodes, and that number."""
        met = [(name, budget) for name, budget in self.smallest.items() if budget is not None]
        return min(met, key=lambda pair: pair[1], default=None)


def sweep(
    backtest: Backtest,
    budgets: Sequence[int] = (),
    target_error: float | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Sweep:
    """Try `budgets`. With none given, try a range, and search it for `target_error`."""
    shared = sorted(set(budgets)) or _budgets_at(backtest, _SHARES)
    searching = target_error is not None and not budgets
    total = len(backtest.methods) * (len(shared) + searching)
    done = 0
    curves: dict[str, Curve] = {}
    smallest: dict[str, int | None] = {}
    for method in backtest.methods:
        curve: Curve = {}
        for budget in shared:
            curve[budget] = backtest.score(method, budget)
            progress(done := done + 1, total)
        if target_error is not None:
            if searching:
                _search(backtest, method, curve, target_error)
                progress(done := done + 1, total)
            smallest[method] = _smallest(curve, target_error)
        curves[method] = dict(sorted(curve.items()))
    return Sweep(shared, curves, target_error, smallest)


def _budgets_at(backtest: Backtest, shares: Sequence[float]) -> list[int]:
    nodes = len(backtest.ids)
    return sorted({max(int(share * nodes), backtest.least_budget) for share in shares})


def _smallest(curve: Curve, target: float) -> int | None:
    met = [budget for budget, s in curve.items() if s.rmse is not None and s.rmse <= target]
    return min(met, default=None)


def _search(backtest: Backtest, method: str, curve: Curve, target: float) -> None:
    """Add budgets to `curve` until one meets the target and the one just below does not."""
    for budget in _budgets_at(backtest, _SHARES_IF_NEEDED):
        if _smallest(curve, target) is None and budget not in curve:
            curve[budget] = backtest.score(method, budget)
    while (enough := _smallest(curve, target)) is not None:
        too_few = max((b for b in curve if b < enough), default=backtest.least_budget - 1)
        if enough - too_few == 1:
            return
        middle = (too_few + enough) // 2
        curve[middle] = backtest.score(method, middle)
