"""Each event as a plain sentence, with the sensor, the value and since when."""

import math
from datetime import datetime
from typing import NamedTuple

from gfs_stream.engine.alarms.watch import Crossing


class Wording(NamedTuple):
    """For one quantity, which may have no `name`."""

    name: str | None
    unit: str | None

    def crossing(self, crossing: Crossing) -> str:
        limit = crossing.limit
        now = f"{'' if crossing.measured else 'estimated at '}{self._amount(crossing.value)}"
        side = f"{limit.kind} {self._amount(limit.level)} since {moment(crossing.since)}"
        subject = f"The {self.name or 'value'} at {crossing.node}"
        if crossing.active:
            return f"{subject} is {now}, and has been {side}."
        return f"{subject} is {now} again. It had been {side}."

    def trouble(
        self, node: str, kind: str, why: str, since: float, value: float, std: float
    ) -> str:
        """`value` is NaN unless there is an estimate in place of the sensor's readings."""
        text = f"{self._sensor(node)} has been {kind} since {moment(since)}: {why}."
        if math.isnan(value):
            return text
        band = f"give or take {float(f'{2 * std:.2g}'):g}" if std > 0 else "very roughly"
        return f"{text} It is estimated at {self._amount(value)}, {band}."

    def recovery(self, node: str, kind: str, since: float, value: float) -> str:
        text = f"{self._sensor(node)} is no longer {kind}. It was named at {moment(since)}."
        return text if math.isnan(value) else f"{text} It reads {self._amount(value)}."

    def _sensor(self, node: str) -> str:
        return f"The {self.name} sensor {node}" if self.name else f"The sensor {node}"

    def _amount(self, value: float) -> str:
        digits = f"{value:.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:.4g}"
        return f"{digits} {self.unit}" if self.unit else digits


def low_battery(node: str, percent: float, days: float, now: float) -> str:
    text = f"The battery of {node} is down to {percent:.0f}%, as of {moment(now)}."
    return text if math.isnan(days) else f"{text} It may last about {days:.0f} more days."


def new_battery(node: str, percent: float, since: float) -> str:
    return f"The battery of {node} is at {percent:.0f}% again, and was low at {moment(since)}."


def withdrawal(text: str) -> str:
    return f"The node or the limit of this alarm is no longer watched: {text}"


def moment(time: float) -> str:
    """In the machine's time zone, which it names, since a container's is often UTC."""
    try:
        local = datetime.fromtimestamp(time).astimezone()
    except (ValueError, OverflowError, OSError):  # an external clock may give any number
        return f"the time {time:g}"
    return f"{local:%H:%M %Z} on {local.day} {local:%B}"
