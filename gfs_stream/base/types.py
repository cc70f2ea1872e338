"""What the file readers return."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from gfs_stream.base.arrays import Floats, Indices, Mask
from gfs_stream.base.natures import Nature


@dataclass(frozen=True, eq=False)
class Positions:
    """Where the nodes are: a row per node, NaN where unknown.

    The columns are (longitude, latitude) in degrees when `geographic`, else (x, y) or (x, y, z).
    `elevations` are the ground's, in metres. `centred` means that x and y count from these nodes'
    own middle, and so cannot be compared with those of another table.
    """

    coordinates: Floats
    geographic: bool = False
    elevations: Floats | None = None
    centred: bool = False

    @property
    def placed(self) -> Mask:
        """Whose position is known."""
        return np.asarray(np.isfinite(self.coordinates).all(axis=1))

    def of(self, nodes: Indices) -> "Positions":
        """Those of some nodes. The node −1 is nowhere."""
        coordinates = np.where(nodes[:, None] < 0, np.nan, self.coordinates[nodes])
        elevations = None if self.elevations is None else self.elevations[nodes]
        return replace(self, coordinates=coordinates, elevations=elevations)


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
class Places:
    """Named positions, such as those that have no sensor."""

    ids: tuple[str, ...]
    positions: Positions
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Readings:
    """A row of `values` per time, oldest first, and a column per node; NaN where missing.

    `std` is above 0 for a value that the reader held or averaged, and 0 for a reading itself.
    `nature` is what the file says of the quantity: its range, and whether it is a field.
    `quantity` and `unit` are empty if it does not name them.
    """

    ids: tuple[str, ...]
    times: tuple[str, ...]
    values: Floats
    notes: tuple[str, ...] = ()
    std: Floats | None = None
    nature: Nature = Nature()  # noqa: RUF009
    quantity: str = ""
    unit: str = ""
