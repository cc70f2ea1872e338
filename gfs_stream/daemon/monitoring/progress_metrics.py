"""Savings, targets and learning. They are read from the view at scrape time."""

import re
from collections import Counter
from collections.abc import Callable, Iterator

import numpy as np
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from gfs_stream.base.arrays import Floats
from gfs_stream.daemon.core.events import KINDS
from gfs_stream.daemon.core.metrics import quantity_labels
from gfs_stream.daemon.core.view import View
from gfs_stream.engine.nodes.states import State
from gfs_stream.engine.status import Progress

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
        for name, text, value in (
            ("readings_saved_ratio", "Against all nodes reporting in every tick", view.saved),
            ("saved_on_change_ratio", "What --control change would save", view.saved_on_change),
            ("busiest_duty_ratio", "Share of recent ticks in which it reported", view.busiest),
            ("lowest_battery_percent", "Of the levels reported", _least(view.batteries)),
            ("lowest_battery_days", "Days until the first is flat", _least(view.days_left)),
        ):
            gauge = GaugeMetricFamily(f"gfs_{name}", text, labels=["network"])
            if value is not None:
                gauge.add_metric([settings.network], value)
            yield gauge
        labels = quantity_labels(settings.network, settings.quantities)
        for name, (text, read) in _OF_QUANTITIES.items():
            kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
            family = kind(f"gfs_{name}", text, labels=list(labels[0]))
            for own, quantity in zip(labels, view.quantities, strict=True):
                if (value := read(quantity.progress)) is not None:
                    family.add_metric(list(own.values()), float(value))
            yield family
        problems = GaugeMetricFamily(
            "gfs_problem", "1 for each thing that is not as asked", labels=["network", "subject"]
        )
        for subject in view.problems:
            problems.add_metric([settings.network, subject], 1)
        yield problems
        yield _states(view, labels)
        yield _alarms(view)
        yield from _suspects(view, labels)
        names = GaugeMetricFamily(
            "gfs_name_info", "A name, for use in queries", labels=["network", "of", "literal"]
        )
        for label, name in dict.fromkeys(pair for own in labels for pair in own.items()):
            names.add_metric([settings.network, label, literal(name)], 1)
        yield names


def literal(name: str) -> str:
    """`name` as it stands between double quotes in PromQL, with nothing for Grafana to expand.

    None of Grafana's formats escapes every name, so its variables choose among these.
    """
    return re.sub(r'[\x00-\x1f"$\\]|\[(?=\[)', lambda found: f"\\x{ord(found[0]):02x}", name)


def _states(view: View, labels: list[dict[str, str]]) -> Metric:
    family = GaugeMetricFamily(
        "gfs_value_states", "Nodes by the state of their value", labels=[*labels[0], "state"]
    )
    for own, quantity in zip(labels, view.quantities, strict=True):
        counts = np.bincount(quantity.conditions.states, minlength=len(State))
        for state in State:
            if state is not State.PLACE:
                family.add_metric([*own.values(), state.label], float(counts[state]))
    return family


def _alarms(view: View) -> Metric:
    """An empty label is no label, as for a lone quantity and for a battery."""
    settings = view.setup.settings
    family = GaugeMetricFamily(
        "gfs_alarms", "Events that have not ended", labels=["network", "quantity", "kind"]
    )
    names = settings.names if len(settings.names) > 1 else ("",)
    counts = Counter((e.quantity if e.quantity in names else "", e.kind) for e in view.alarms)
    for kind in KINDS:
        for name in ("",) if kind == "battery" else names:
            family.add_metric([settings.network, name, kind], counts[name, kind])
    return family


def _suspects(view: View, labels: list[dict[str, str]]) -> tuple[Metric, Metric]:
    names = [*labels[0], "node", "reason"]
    suspects = GaugeMetricFamily("gfs_suspect", "1 for a failing sensor", labels=names)
    ages = GaugeMetricFamily("gfs_suspect_seconds", "Since its fault began", labels=names)
    for own, quantity in zip(labels, view.quantities, strict=True):
        for node, suspicion in sorted(quantity.progress.suspects.items())[:_MOST_SUSPECTS]:
            values = [*own.values(), view.ids[node], suspicion.reason]
            suspects.add_metric(values, 1)
            if view.seconds is not None:
                ages.add_metric(values, suspicion.ticks * view.seconds)
    return suspects, ages


def _least(values: Floats) -> float | None:
    least = float(np.fmin.reduce(values, initial=np.nan))
    return None if np.isnan(least) else least
