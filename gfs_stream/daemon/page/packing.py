"""Long arrays go to the page as little-endian base64."""

import base64

import numpy as np
from numpy.typing import ArrayLike


def packed(array: ArrayLike, dtype: str) -> str:
    return base64.b64encode(np.asarray(array, dtype).tobytes()).decode()
