"""How far off one quantity's fields were: by the model, the audit and the `truth` topic."""

from collections import deque
from dataclasses import replace

import numpy as np

from gfs_stream.base.arrays import Floats
from gfs_stream.daemon.core.metrics import Metrics
from gfs_stream.daemon.core.view import FieldScore, moved
from gfs_stream.engine.controller import Field
from gfs_stream.engine.status import Outlook

_HISTORY = 300
_STALE_FIELDS = 10  # a measured error is withdrawn after this many fields without one


class Scores:
    """`count` is of the fields so far, and `field` the last of them."""

    def __init__(self, metrics: Metrics, quantity: int) -> None:
        self._metrics = metrics
        self._gauges = metrics.quantities[quantity]
        self.field: Field | None = None
        self.forecast: Outlook | None = None
        self.history: deque[FieldScore] = deque(maxlen=_HISTORY)
        self.count = self._last_true = self._last_audited = 0
        self._truths: dict[int, Floats] = {}
        self._unjudged: deque[Field] = deque(maxlen=2)

    def add(self, field: Field, latency: float, repair: float | None) -> None:
        self.field = field
        self.count = self.count + 1
        self.history.append(FieldScore(field.tick, field.estimated_mse, latency, repair=repair))
        self._unjudged.append(field)
        self._gauges.samples.set(field.samples)
        self._gauges.estimated_mse.set(field.estimated_mse)
        self.audit(field.audit_mse)
        self.judge({})

    def audit(self, error: float | None) -> None:
        """Of the last field."""
        if error is not None and self.history:
            self.history[-1] = replace(self.history[-1], audit_mse=error)
            self._gauges.audit_mse.set(error)
            self._last_audited = self.count
        elif self.count - self._last_audited == _STALE_FIELDS:
            self._gauges.audit_mse.set(None)

    def note_error(self, error: float | None) -> None:
        """The engine's estimate of its recent error, as it stands after the last field."""
        if self.history:
            self.history[-1] = replace(self.history[-1], error=error)

    def judge(self, truths: dict[int, Floats]) -> None:
        """Set the true error. A truth may come before or after its field."""
        self._truths |= truths
        for place, field in enumerate(self._unjudged, -len(self._unjudged)):
            if (truth := self._truths.pop(field.tick, None)) is not None:
                errors = field.values - truth
                errors = errors[~np.isnan(errors)]
                if len(errors):
                    error = float(errors @ errors / len(errors))
                    self.history[place] = replace(self.history[place], true_mse=error)
                    self._gauges.true_mse.set(error)
                    self._last_true = self.count
        while len(self._truths) > 2:
            del self._truths[next(iter(self._truths))]
            self._metrics.reject("late", "a truth matched no field")
        if self.count - self._last_true == _STALE_FIELDS:
            self._gauges.true_mse.set(None)

    def restart_clock(self) -> None:
        self._unjudged.clear()

    def move(self, old_ids: tuple[str, ...], ids: tuple[str, ...]) -> None:
        self._unjudged.clear()
        self._truths.clear()
        self.field = self.field and moved(self.field, old_ids, ids)
