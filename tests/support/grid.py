"""A small network on a grid, and a smooth field on it."""

import csv
import math


def write_grid(path, ids=None, count=36):
    """A node table for `--graph`. Returns each id's true value."""
    ids = ids or [f"n{i}" for i in range(count)]
    side = math.isqrt(len(ids) - 1) + 1
    # The offsets break the grid's symmetries, so that no two nodes tie.
    places = [
        (i % side + 0.3 * math.sin(7 * i), i // side + 0.3 * math.cos(i * i))
        for i in range(len(ids))
    ]
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(
            [("id", "x", "y"), *((i, *p) for i, p in zip(ids, places, strict=True))]
        )
    return {i: 19 + (2 * x - y) / side for i, (x, y) in zip(ids, places, strict=True)}
