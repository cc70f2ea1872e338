"""How long to tell a device to sleep, so that its next reading comes when it is wanted.

A device told to sleep s seconds is heard after (1 + drift)·s + lag: its timer runs a few percent
off, and it takes a while to fall asleep, boot and connect. A Kalman filter learns both.
"""

_DRIFT = 0.03  # its standard deviation before anything is known
_MOST_DRIFT = 0.1
_WANDER = 0.002  # of the drift from one sleep to the next, as the temperature changes
_DOUBTFUL_WAKES = 3
_LAG_SECONDS = 10.0
# In ticks: the lag's standard deviation at first, its limit, and its scatter from wake to wake.
_LAG = 0.1
_MOST_LAG = 0.35
_JITTER = 0.02


class Pace:
    """Of one device, in a network whose tick is `tick_seconds` long.

    `drift` and `lag` are what an earlier run has learned.
    """

    def __init__(self, tick_seconds: float, drift: float = 0.0, lag: float = 0.0) -> None:
        self._most_lag = _MOST_LAG * tick_seconds
        self.drift = _clip(drift, _MOST_DRIFT)
        self.lag = _clip(lag, self._most_lag)
        lag = min(_LAG * tick_seconds, _LAG_SECONDS)
        self._jitter = lag * _JITTER / _LAG
        self._prior = self._covariance = (_DRIFT**2, 0.0, lag**2)
        self._told: tuple[float, float] | None = None
        self._doubtful_wakes = 0

    def sleep_for(self, wait: float) -> float:
        return (wait - self.lag) / (1 + self.drift)

    def told(self, now: float, seconds: float) -> None:
        self._told = now, seconds

    def heard(self, now: float) -> None:
        if self._told is None:
            return
        then, seconds = self._told
        self._told = None
        excess = now - then - seconds
        if abs(excess) > _MOST_DRIFT * seconds + self._most_lag:
            return  # a second message of one wake, or a lost one: nothing to do with its clock
        drift, cross, lag = self._covariance
        drift += _WANDER**2
        of_drift = drift * seconds + cross
        of_lag = cross * seconds + lag
        variance = of_drift * seconds + of_lag + self._jitter**2
        innovation = excess - self.drift * seconds - self.lag
        if innovation**2 > 16 * variance:
            # Once may be a lost answer. Soon again, and what was learned is more likely wrong.
            if self._doubtful_wakes:
                self.drift = self.lag = 0.0
            self._covariance = self._prior
            self._doubtful_wakes = _DOUBTFUL_WAKES
            return
        self._doubtful_wakes = max(self._doubtful_wakes - 1, 0)
        self.drift = _clip(self.drift + of_drift * innovation / variance, _MOST_DRIFT)
        self.lag = _clip(self.lag + of_lag * innovation / variance, self._most_lag)
        self._covariance = (
            drift - of_drift**2 / variance,
            cross - of_drift * of_lag / variance,
            lag - of_lag**2 / variance,
        )


def _clip(value: float, limit: float) -> float:
    return max(-limit, min(value, limit))
