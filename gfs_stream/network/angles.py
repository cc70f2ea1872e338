"""Latitudes and longitudes in their many spellings."""

import math
import re

import numpy as np

from gfs_stream.base.arrays import Floats
from gfs_stream.tables.numbers import is_missing, usual_signs
from gfs_stream.tables.table import Table

# O is left out: it is west in French and Spanish, but east in German and Dutch.
_ANGLE = re.compile(
    r"""(?P<before>[NSEW+-])?\s*(?P<degrees>[\d.]+)\s*
    (?:[°º˚D:\s]\s*(?:(?P<minutes>[\d.]+)\s*
    (?:['′’:\s]\s*(?:(?P<seconds>[\d.]+)\s*(?:["″”]|['′’]{2})?)?)?)?)?
    \s*(?P<after>[NSEW])?""",
    re.VERBOSE,
)


def read_degrees(table: Table, column: int, sides: str, limit: int) -> Floats:
    missing = table.options.missing
    angles = [
        math.nan if missing and is_missing(cell, missing) else _angle(cell, sides)
        for cell in table.texts(column)
    ]
    table.refuse(
        np.abs(angles) > limit,
        column,
        f"is not a {'latitude' if limit == 90 else 'longitude'} "
        "(see --column if the columns are swapped or not in degrees, or --missing)",
    )
    return np.array(angles)


def _angle(cell: str, sides: str) -> float:
    """Decimal degrees, or degrees, minutes and seconds. Anything else is infinite."""
    is_plain = cell.isascii() and cell[-1:].isdigit() and cell[0] != "'"
    text = (cell if is_plain else usual_signs(cell)).replace(",", ".")
    try:
        if not text[-1:].isalpha() and "_" not in text:
            return float(text)
    except ValueError:
        pass
    if is_missing(cell):
        return math.nan
    found = _ANGLE.fullmatch(" ".join(text.upper().split()))
    if not found or (found["before"] and found["after"]):
        return math.inf
    side = found["before"] or found["after"] or "+"
    try:
        whole, minutes, seconds = (float(found[n] or 0) for n in ("degrees", "minutes", "seconds"))
    except ValueError:
        return math.inf
    if side not in sides + "+-" or minutes >= 60 or seconds > 60:
        return math.inf
    return (-1 if side in "SW-" else 1) * (whole + minutes / 60 + seconds / 3600)
