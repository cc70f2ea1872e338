"""Savings, targets and learning. They are read from the view at scrape time."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import TypeAlias

import numpy as np
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from gfs_stream.base.arrays import Floats
from gfs_stream.daemon.core.events import KINDS
from gfs_stream.daemon.core.metrics import quantity_labels
from gfs_stream.daemon.core.view import View
from gfs_stream.engine.nodes.states import State
from gfs_stream.engine.status import Progress

Samples: TypeAlias = Iterable[tuple[dict[str, str], float | None]]

_MOST_SUSPECTS = 100
_OF_QUANTITIES: dict[str, tuple[str, Callable[[Progress], float | None]]] = {
    "target_error": ("The RMS error to keep to", lambda p: p.target),
    "recent_error": ("RMS error over all nodes and recent ticks", lambda p: p.error),
    "target_held": ("1 while the target is held; absent while unknown", lambda p: p.holds_target),
    "threshold": ("The change past which devices are asked to report", lambda p: p.threshold),
    "warming_up": (
        "1 until the first model is learned",
        lambda p: None if p.phase == "fixed" else p.phase == "warming",
    ),
    "new_nodes": ("Nodes not yet known well enough to rest", lambda p: p.strangers),
    "suspect_nodes": ("Sensors held to be failing", lambda p: len(p.suspects)),
    "refits_total": ("Refits finished", lambda p: p.refits),
    "models_adopted_total": ("Refits that gave a better model", lambda p: p.adopted),
}


class ProgressMetrics(Collector):
    def __init__(self, view: Callable[[], View]) -> None:
        self._view = view

    def collect(self) -> Iterator[Metric]:
        view = self._view()
        settings = view.setup.settings
        network = {"network": settings.network}
        for name, text, value in (
            ("readings_saved_ratio", "Against all nodes reporting in every tick", view.saved),
            ("saved_on_change_ratio", "What --control change would save", view.saved_on_change),
            ("busiest_duty_ratio", "Share of recent ticks in which it reported", view.busiest),
            ("lowest_battery_percent", "Of the levels reported", _least(view.batteries)),
            ("lowest_battery_days", "Days until the first is flat", _least(view.days_left)),
        ):
            yield family(name, text, [(network, value)])

        labels = quantity_labels(settings.network, settings.quantities)
        quantities = list(zip(labels, view.quantities, strict=True))
        for name, (text, read) in _OF_QUANTITIES.items():
            yield family(name, text, ((own, read(each.progress)) for own, each in quantities))
        problems = ((network | {"subject": subject}, 1) for subject in view.problems)
        yield family("problem", "1 for each thing that is not as asked", problems)
        states = (
            (own | {"state": state.label}, int(np.sum(each.conditions.states == state)))
            for own, each in quantities
            for state in State
            if state is not State.PLACE
        )
        yield family("value_states", "Nodes by the state of their value", states)
        yield family("alarms", "Events that have not ended", _alarms(view, network))

        suspects = [
            (own | {"node": view.ids[node], "reason": suspicion.reason}, suspicion.ticks)
            for own, each in quantities
            for node, suspicion in sorted(each.progress.suspects.items())[:_MOST_SUSPECTS]
        ]
        yield family("suspect", "1 for a failing sensor", ((own, 1) for own, _ in suspects))
        ages = ((own, view.seconds and ticks * view.seconds) for own, ticks in suspects)
        yield family("suspect_seconds", "Since its fault began", ages)

        pairs = dict.fromkeys(pair for own in labels for pair in own.items())
        names = ((network | {"of": label, "literal": literal(name)}, 1) for label, name in pairs)
        yield family("name_info", "A name, for use in queries", names)


def family(name: str, text: str, samples: Samples) -> Metric:
    """A gauge, or a counter if its name says so. A sample whose value is None is left out."""
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    metric = kind(f"gfs_{name}", text)
    for labels, value in samples:
        if value is not None:
            metric.add_sample(f"gfs_{name}", labels, float(value))
    return metric


def literal(name: str) -> str:
    """`name` as it stands between double quotes in PromQL, with nothing for Grafana to expand.

    None of Grafana's formats escapes every name, so its variables choose among these.
    """
    return re.sub(r'[\x00-\x1f"$\\]|\[(?=\[)', lambda found: f"\\x{ord(found[0]):02x}", name)


def _alarms(view: View, network: dict[str, str]) -> Samples:
    """An empty label is no label, as for a lone quantity and for a battery."""
    settings = view.setup.settings
    names = settings.names if len(settings.names) > 1 else ("",)
    counts = Counter((e.quantity if e.quantity in names else "", e.kind) for e in view.alarms)
    for kind in KINDS:
        for name in ("",) if kind == "battery" else names:
            yield network | {"quantity": name, "kind": kind}, counts[name, kind]


def _least(values: Floats) -> float | None:
    least = float(np.fmin.reduce(values, initial=np.nan))
    return None if np.isnan(least) else least
