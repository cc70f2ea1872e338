"""Each tick's field where nothing has been read: at places, and at sensors that have yet to report.

This only reads the field. A place is in no roster, schedule or model.
"""

from collections import deque
from dataclasses import replace

import numpy as np

from gfs_stream.base.arrays import Floats, Mask
from gfs_stream.base.natures import Nature
from gfs_stream.base.types import Positions
from gfs_stream.engine.status import Field
from gfs_stream.model.field_model import FieldModel
from gfs_stream.model.kriging import FIT_STEPS, Kriging

_KEEP_EVERY = 8  # ticks, once there are enough fields: those in a row are much alike
_REFIT_EVERY = 256
_MOST_VALUES = 1_000_000  # in the fields that are kept
_MOST_SENSORS = 2000  # with more, solving again after each first report would hold up the ticks


class PlaceEstimator:
    """For one quantity. It estimates unread sensors only in a run that `remembers`."""

    def __init__(
        self,
        ids: tuple[str, ...],
        sensors: Positions,
        places: Positions | None,
        nature: Nature,
        remembers: bool,
    ) -> None:
        self._ids = np.array(ids)
        # A direction or a counter says nothing of its surroundings, so it is given no positions.
        self._sensors = sensors if nature.kind == "field" else sensors.of(np.full(len(ids), -1))
        self._places = places
        self._nature = nature
        self._remembers = remembers and len(ids) <= _MOST_SENSORS
        self._fields: deque[Floats] = deque(maxlen=min(FIT_STEPS, _MOST_VALUES // len(ids) + 1))
        self._count = 0
        self._unread = np.zeros(len(ids), bool)
        self._at_places: Kriging | None = None
        self._at_unread: Kriging | None = None

    def unread(self, field: Field, model: FieldModel | None) -> Mask:
        """The sensors with a position and no reading of this quantity, now or in the model."""
        if not self._remembers or field.conditions is None:
            return np.zeros(len(self._ids), bool)
        unread: Mask = np.isinf(field.conditions.unread) & self._sensors.placed
        if unread.any() and model is not None and model.mean is not None:
            unread &= ~np.isin(self._ids, model.ids) | np.isin(self._ids, model.unlearned)
        return unread

    def completed(self, field: Field, unread: Mask) -> Field:
        """`field` with its `places`, and with better values at the `unread` sensors."""
        if self._places is None and not unread.any():
            return field
        known = np.where(unread, np.nan, field.values)
        self._count += 1
        if self._count < FIT_STEPS or self._count % _KEEP_EVERY == 0:
            self._fields.append(known)
        is_due = self._count.bit_count() == 1 or self._count % _REFIT_EVERY == 0
        if is_due or (unread != self._unread).any():
            self._unread = unread
            self._at_places = self._fitted(self._places)
            self._at_unread = self._fitted(self._sensors.of(np.flatnonzero(unread)))
        if self._at_places is not None:
            field = replace(field, places=np.array(self._at_places.estimate(known, field.std)))
        if self._at_unread is not None:
            both = np.array([field.values, field.std])
            kriged = np.array(self._at_unread.estimate(known, field.std))
            both[:, unread] = np.where(np.isnan(kriged), both[:, unread], kriged)
            field = replace(field, values=both[0], std=both[1])
        return field

    def _fitted(self, places: Positions | None) -> Kriging | None:
        if places is None or not len(places.coordinates):
            return None
        return Kriging(self._sensors, places, np.array(self._fields), self._nature)
