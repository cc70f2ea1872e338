"""How a device decides when to report. This is the one place where that is resolved."""

from enum import IntEnum
from typing import Literal, TypeAlias, get_args

Control: TypeAlias = Literal["now", "ahead", "interval", "none", "change"]
CONTROLS: tuple[Control, ...] = get_args(Control)


class Mode(IntEnum):
    """The modes are in the order of `CONTROLS`."""

    ON_DEMAND = 0  # listens, and reports when it is selected
    SCHEDULED = 1  # sleeps until the appointment that it was given at its last report
    PERIODIC = 2  # reports at a period that can be set a few times a day
    PASSIVE = 3  # keeps its own schedule, and is sent nothing
    ON_CHANGE = 4  # measures all the time, and reports past a threshold that can be set

    @property
    def control(self) -> Control:
        """The value of `--control` that stands for this mode."""
        return CONTROLS[self]


def mode_of(own_control: str | None, has_threshold: bool, run_control: str) -> Mode:
    """A device's mode, from its table's `control` and `threshold` and the run's `--control`.

    A device that has a threshold and no control of its own already reports on change, so it is
    left alone unless the run sets thresholds.
    """
    if own_control is None and has_threshold and run_control != "change":
        return Mode.PASSIVE
    return Mode(CONTROLS.index(own_control or run_control))
