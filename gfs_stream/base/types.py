"""What the file readers return."""

from dataclasses import dataclass

from scipy.sparse import csr_array

from gfs_stream.base.arrays import Floats
from gfs_stream.base.natures import Nature


@dataclass(frozen=True, eq=False)
class Positions:
    """Where the nodes are: a row per node, NaN where unknown.

    The columns are (longitude, latitude) in degrees when `geographic`, else (x, y) or (x, y, z).
    """

    coordinates: Floats
    geographic: bool = False


@dataclass(frozen=True, eq=False)
class Network:
    """Nodes and the symmetric, non-negative weights between them, with a zero diagonal.

    `notes` tells what the reader repaired or assumed, a sentence each. `costs` is what a reading
    costs each node: 1 is usual, and 0 is mains power.
    """

    ids: tuple[str, ...]
    weights: csr_array
    positions: Positions | None = None
    notes: tuple[str, ...] = ()
    costs: Floats | None = None


@dataclass(frozen=True, eq=False)
class Readings:
    """A row of `values` per time, oldest first, and a column per node; NaN where missing.

    `std` is above 0 for a value that the reader held or averaged, and 0 for a reading itself.
    `nature` is what the file says of the quantity: its range, and whether it is a field.
    """

    ids: tuple[str, ...]
    times: tuple[str, ...]
    values: Floats
    notes: tuple[str, ...] = ()
    std: Floats | None = None
    nature: Nature = Nature()  # noqa: RUF009
