"""Which columns of a table of readings hold ids, quantities, readings, or none of these."""

import re
from typing import NamedTuple

import numpy as np

from gfs_stream.base.roles import ID, LAT, LON, VALUE, Role, X, Y, plain
from gfs_stream.history.quantities import is_extreme, is_quantity, quantity_in
from gfs_stream.history.series import Times
from gfs_stream.history.times import is_unnamed
from gfs_stream.tables.dates import looks_like_date
from gfs_stream.tables.numbers import is_missing, split_unit
from gfs_stream.tables.table import Table, looks_numeric

VALIDITY = Role("validity", "validity|(is)?valid")
MEAN = Role("mean", "mean|average|avg")
STATE = Role("state", "state")

_QUANTITY = Role(
    "quantity", "variable|parameter(name)?|pollutant|metric|quantity|element|measurand|field"
)
_UNIT = Role("unit", "units?(ofmeasure(ment)?)?|uom|einheit|unite")
_TAG = Role("tag", "room|topic|series|zone|area|place|host|entity|channel|probe|mac|address")
_COUNTER = Role(
    "counter",
    "|n|no|nr|num|id|idx|index|row(id|no|number)?|entry(id)?|rec(ord)?(id|no|number)?|line|scan"
    "|seq(uence)?(no|number)?|count(er)?|fcnt|sample(no|number)?|serial(no)?",
)
_REMARK = Role("remark", r"status|state|flags?|quality|q[cn]\w{0,3}|remarks?|comments?|notes?|eor")
_MODEL = Role("model", "model|(sensor|device)(type|model)")
_CHANNEL = Role("channel", "(channel|probe|port)(no|nr|number|id)?|subtype|depth")
_FOREIGN_KEY = re.compile(r".+([_ ](id|Id|ID)|[a-z](Id|ID))")
_HEIGHT = Role("height", "elevation|altitude|elev|alt")


class Keys(NamedTuple):
    """The columns of a long table that say whose reading a row is."""

    id: int | None
    quantity: int | None
    unit: int | None


def long_keys(table: Table, others: list[int], times: Times) -> Keys | None:
    """None for a wide table."""

    def first(role: Role) -> int | None:
        return next((at for at in table.columns(role) if at in others and table.sample(at)), None)

    def variety(column: int) -> int:
        return len(table.distinct(column)[0])

    first_row = table.row(0)
    has_value = first(VALUE) is not None
    worded = [at for at in others if not _is_number(first_row[at]) and _is_worded(table, at)]
    chosen = table.chosen(ID)
    unit = next((at for at in table.columns(_UNIT) if at in worded and at not in chosen), None)
    worded = [at for at in worded if at != unit]
    spoken = (at for at in worded if at not in chosen and _lists_quantities(table, at))
    quantity = next(spoken, first(_QUANTITY))
    repeats = np.unique(times.ticks).size <= 0.9 * len(table)

    named = [at for at in table.columns(ID) if at in others and at != quantity]
    node = next((at for at in named if chosen or _holds_ids(table, at, times, has_value)), None)
    if node is None and named and has_value:
        # An id that is different in every row, each at a time of its own, numbers the records.
        keys = [at for at in others if _FOREIGN_KEY.fullmatch(table.header[at]) and variety(at) > 1]
        could_be_ids = (at for at in named + keys if repeats or _recurs(table, at))
        node = next((at for at in could_be_ids if not _is_counter(table, at)), None)
    numeric = len(others) - len(worded) - (unit is not None)
    if node is None:
        # Whatever their header, words that recur beside one column of numbers are ids.
        fit = [
            at
            for at in worded
            if not _REMARK.fits(table.header[at])
            and not _lists_quantities(table, at)
            and (
                repeats
                or _alternates(table, at, times)
                or (numeric == 1 and _TAG.fits(table.header[at]))
            )
        ]
        best = [at for at in fit if at != quantity] or (fit if numeric == 1 else [])
        node = max(
            (at for at in best if variety(at) > 1 or numeric == 1), key=variety, default=None
        )
        if node is None and has_value:
            node = first(_TAG)
    quantity = None if quantity == node else quantity
    if node is None and not (
        (quantity in worded or unit is not None) and (has_value or numeric == 1)
    ):
        return None
    return Keys(node, quantity, unit)


def sender_columns(table: Table, columns: list[int], id_column: int) -> list[int]:
    """The columns that tell apart sensors which share an id: the model, the id, the channel."""
    models, channels = (
        [at for at in table.columns(role) if at in columns] for role in (_MODEL, _CHANNEL)
    )
    return [*models, id_column, *channels]


def _is_number(cell: str) -> bool:
    return looks_numeric(split_unit(cell)[0])


def _is_worded(table: Table, column: int) -> bool:
    cells = table.sample(column)
    if not cells or any(map(_is_number, cells)) or all(map(is_missing, cells)):
        return False
    return not looks_like_date(cells[0]) and "" not in table.distinct(column)[0]


def _lists_quantities(table: Table, column: int) -> bool:
    names = set(table.sample(column))
    return 2 * sum(map(is_quantity, names)) > len(names)


def _recurs(table: Table, column: int) -> bool:
    return len(table.distinct(column)[0]) < len(table)


def _alternates(table: Table, column: int, times: Times) -> bool:
    """Sensors take turns all the time. The word for a door or a day stays for a while."""
    codes = table.distinct(column)[1][np.argsort(times.ticks, kind="stable")]
    gaps = np.diff(np.sort(times.ticks))
    if not _recurs(table, column) or (np.ptp(gaps) == 0 and not _TAG.fits(table.header[column])):
        return False
    return bool((np.diff(codes) != 0).mean() > 0.7)


def _holds_ids(table: Table, column: int, times: Times, has_value: bool) -> bool:
    """A row counter called `id` never repeats, and a sensor may be called `station`."""
    cells = table.sample(column)
    if not cells or not _recurs(table, column):
        return False
    if has_value or not all(_is_number(cell) or is_missing(cell) for cell in cells):
        return True
    if len(set(cells)) == 1 or ID.patterns[0].fullmatch(plain(table.header[column])):
        return True
    gaps = np.diff(np.sort(times.ticks))
    has_row_per_step = gaps.min() > 0 and np.median(gaps) < 1.1 * gaps.min()
    has_fractions = any(re.search(r"[.,]\d*[1-9]", cell) for cell in cells)
    return not gaps.all() or not (has_row_per_step or has_fractions)


def _is_counter(table: Table, column: int) -> bool:
    is_named = _COUNTER.fits(table.header[column])
    cells = [cell.removesuffix(".0") for cell in table.sample(column)] if is_named else []
    if not cells or not all(map(str.isdecimal, cells)):
        return False
    # Its rows may be shuffled, or it may start again.
    rising = np.diff([float(cell) for cell in cells]) > 0
    return len(set(cells)) == len(cells) or bool(rising.mean() > 0.9)


def asides(table: Table, columns: list[int]) -> list[int]:
    """The columns of a wide table that count its rows, or say which logger it is and where."""
    # Whatever its name, only a counter goes up by one in each of many rows, among measurements.
    first = table.row(0)
    whole = [at for at in columns if re.fullmatch(r"\d{1,18}", first[at])]
    found = {
        at
        for at in (whole if len(table) >= 24 and whole != columns else ())
        if all(cell == str(n) for n, cell in enumerate(table.texts(at), int(first[at])))
    }
    found |= {at for at in columns if not is_unnamed(table.header[at]) and _is_counter(table, at)}
    keys = (at for at in columns if _FOREIGN_KEY.fullmatch(table.header[at]))
    found |= {at for at in keys if len(table.distinct(at)[0]) == 1}
    # Beside a quantity stand its interval's highest and lowest.
    extremes = {at for at in columns if is_extreme(table.header[at])}
    measured = {quantity_in(table.header[at]) for at in columns if extremes and at not in extremes}
    found |= {at for at in extremes if quantity_in(table.header[at]) in measured}
    if table.columns(LAT) and table.columns(LON):
        found |= {at for role in (LAT, LON, _HEIGHT, _REMARK) for at in table.columns(role)}
    # Without the others it would have been no column of readings at all.
    return sorted(found & set(columns)) if len(found) < len(columns) else []


def value_columns(table: Table, columns: list[int]) -> list[int]:
    """The columns of a long table that may hold readings, each of a quantity of its own."""
    if named := [column for column in table.columns(VALUE) if column in columns]:
        return named[:1]
    roles = (ID, LAT, LON, X, Y, VALIDITY, _HEIGHT)
    describing = {at for role in roles for at in table.columns(role)}
    numeric = [
        column
        for column in columns
        if column not in describing
        and not is_unnamed(table.header[column])
        and any(map(_is_number, table.sample(column)))
        and not _is_counter(table, column)
    ]
    return [at for at in numeric if not _REMARK.fits(table.header[at])] or numeric
