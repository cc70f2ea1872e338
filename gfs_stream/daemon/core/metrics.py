"""What Prometheus scrapes, and the count of everything that was not used."""

from collections.abc import Sequence
from typing import NamedTuple

import structlog
from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    ProcessCollector,
    disable_created_metrics,
)

from gfs_stream.daemon.core.machine import Clock
from gfs_stream.devices.wire.payloads import REASONS

_BUCKETS = [step * 10.0**power for power in range(-4, 2) for step in (1, 2.5, 5)]
_SECONDS_BETWEEN_LOGS = 60
_ROUTINE = ("duplicate", "retained", "stale")
_SYMPTOMS = ("late", "silent", "empty")

log = structlog.get_logger()


class OptionalGauge:
    """A gauge that is absent while there is nothing to say, since 0 would say "no error"."""

    def __init__(self, gauge: Gauge, *labels: str) -> None:
        self._gauge = gauge
        self._labels = labels

    def set(self, value: float | None) -> None:
        if value is None:
            self._gauge.remove(*self._labels)
        else:
            self._gauge.labels(*self._labels).set(value)


class FieldGauges(NamedTuple):
    true_mse: OptionalGauge
    estimated_mse: OptionalGauge
    audit_mse: OptionalGauge
    samples: OptionalGauge


def quantity_labels(network: str, quantities: Sequence[str]) -> list[dict[str, str]]:
    """Each quantity's. A lone one has no label of its own."""
    if len(quantities) < 2:
        return [{"network": network}]
    return [{"network": network, "quantity": name} for name in quantities]


class Metrics:
    """Safe to use from any thread. While a misfit is `explained`, its symptoms are not logged."""

    def __init__(self, network: str, quantities: Sequence[str], clock: Clock) -> None:
        self._clock = clock
        self.network = network
        self.explained = False
        self.left_out = "", ""  # the latest device that could not become a node, and why
        self.rejections = dict.fromkeys(REASONS, 0)
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        disable_created_metrics()  # type: ignore[no-untyped-call]

        def counter(name: str, text: str) -> Counter:
            return Counter(f"gfs_{name}", text, ["network"], registry=registry).labels(network)

        def gauge(name: str, text: str) -> Gauge:
            return Gauge(f"gfs_{name}", text, ["network"], registry=registry).labels(network)

        def optional(name: str, text: str) -> OptionalGauge:
            return OptionalGauge(
                Gauge(f"gfs_{name}", text, ["network"], registry=registry), network
            )

        def histogram(name: str, text: str) -> Histogram:
            family = Histogram(
                f"gfs_{name}", text, ["network"], registry=registry, buckets=_BUCKETS
            )
            return family.labels(network)

        def by_reason(
            name: str, text: str, reasons: tuple[str, ...], label: str = "reason"
        ) -> dict[str, Counter]:
            family = Counter(f"gfs_{name}", text, ["network", label], registry=registry)
            return {reason: family.labels(network, reason) for reason in reasons}

        labels = quantity_labels(network, quantities)
        families = [
            Gauge(f"gfs_{name}", text, list(labels[0]), registry=registry)
            for name, text in (
                ("reconstruction_mse", "Mean squared error against the truth topic"),
                ("estimated_mse", "Mean squared error that the model expects"),
                ("audit_mse", "Mean squared error at unselected nodes that reported"),
                ("samples", "Readings in the last field"),
            )
        ]
        self.quantities = [
            FieldGauges(*(OptionalGauge(family, *own.values()) for family in families))
            for own in labels
        ]
        for gauges in self.quantities:
            gauges.samples.set(0)
        self.objective = optional(
            "objective", "Posterior variance of the selection, over all nodes"
        )
        self.determined = optional("field_determined", "1 while the selection pins the field down")
        self.drift = gauge(
            "inverse_drift", "Relative distance of the kept inverse from a fresh one"
        )
        self.budget = optional("budget", "Nodes to sample at a time")
        self.max_exchanges = gauge("max_exchanges", "Improving exchanges allowed in a tick")
        self.backlog = gauge("backlog_ticks", "Ticks waiting for the engine")
        self.ready = gauge("ready", "1 while the daemon is connected and subscribed")

        self.tick_duration = histogram(
            "tick_duration_seconds", "Tick opened to selection published"
        )
        self.latency = histogram(
            "reconstruction_latency_seconds", "Last reading received to field published"
        )

        self.ticks = counter("ticks", "Ticks opened")
        self.skipped_ticks = counter(
            "ticks_skipped", "Ticks left out because the daemon was behind"
        )
        self.empty_ticks = counter("ticks_empty", "Ticks that ended with no reading, so no field")
        self.fields = counter("fields", "Fields reconstructed")
        self.messages = counter("messages_received", "Messages from devices and clocks")
        self.unpublished = counter(
            "publishes_shed", "Messages replaced by newer ones before sending"
        )
        self.refused = counter("publishes_refused", "Messages that the broker did not accept")
        self.connections = counter("broker_connections", "Connections made to the broker")
        self.losses = counter("broker_losses", "Times that the broker was found to drop messages")
        self.exchanges = by_reason("exchanges", "Members exchanged", ("offline", "improve"))
        self.reloads = by_reason("reloads", "Reloads asked for", ("taken", "refused"), "result")
        self.notifications = by_reason(
            "notifications", "Attempts to notify", ("sent", "failed", "dropped"), "outcome"
        )
        self._rejected = by_reason("messages_rejected", "Messages and values not used", REASONS)

        nodes = Gauge("gfs_nodes", "Nodes by state", ["network", "state"], registry=registry)
        self.nodes = {
            state: nodes.labels(network, state)
            for state in ("online", "offline", "selected", "silent")
        }
        self._quiet_until: dict[str, float] = {}

    def reject(
        self, reason: str, detail: str, count: int = 1, quiet: bool = False, **context: object
    ) -> None:
        """Count it; and log it, unless it is `quiet` or a healthy fleet does the same."""
        self._rejected[reason].inc(count)
        self.rejections[reason] += count
        if not quiet and reason not in _ROUTINE:
            self.warn(reason, f"Not used: {detail}", reason=reason, **context)

    def warn(self, kind: str, event: str, /, **context: object) -> None:
        """Log a warning, but only one of each `kind` a minute."""
        now = self._clock.steady()
        if self.explained and kind in _SYMPTOMS:
            return
        if now >= self._quiet_until.get(kind, now):
            self._quiet_until[kind] = now + _SECONDS_BETWEEN_LOGS
            log.warning(event, **context)
