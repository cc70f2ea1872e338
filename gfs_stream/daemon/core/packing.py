"""A snapshot as bytes: a line of JSON for the tree, then its arrays, all in one zlib stream."""

import math
import zlib
from typing import Any

import numpy as np
import orjson

from gfs_stream.engine.snapshot import Snapshot


def pack(tree: Snapshot) -> bytes:
    arrays: list[Any] = []

    def outline(part: Any) -> Any:
        if part is None or isinstance(part, dict):
            return part and {key: outline(value) for key, value in part.items()}
        arrays.append(array := np.asarray(part))
        return [array.dtype.str, *array.shape]

    squeezer = zlib.compressobj(1)
    pieces = [squeezer.compress(orjson.dumps(outline(tree)) + b"\n")]
    pieces += (squeezer.compress(array.tobytes()) for array in arrays)
    return b"".join([*pieces, squeezer.flush()])


def unpack(packed: bytes, most_bytes: int) -> Snapshot:
    """Raises ValueError for anything that `pack` did not make."""
    try:
        stream = zlib.decompressobj()
        data = stream.decompress(packed, most_bytes)
        if not stream.eof:
            raise ValueError("it is cut short")
        offset = data.index(b"\n") + 1

        def filled(part: Any) -> Any:
            nonlocal offset
            if part is None or isinstance(part, dict):
                return part and {key: filled(value) for key, value in part.items()}
            array = np.frombuffer(data, np.dtype(part[0]), math.prod(part[1:]), offset)
            offset += array.nbytes
            return array.reshape(part[1:]).copy()

        return dict(filled(orjson.loads(data[:offset])))
    except (zlib.error, TypeError, LookupError, OverflowError) as error:
        raise ValueError(str(error)) from None
