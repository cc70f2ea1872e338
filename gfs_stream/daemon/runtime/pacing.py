"""A field is made at the message that completes it, however many have come behind that one."""

import math
from collections.abc import Iterator
from dataclasses import replace

from gfs_stream.daemon.ingest import Span
from gfs_stream.engine.controller import Controller


def as_they_came(span: Span, controller: Controller) -> Iterator[Span]:
    """`span` in parts, each of which the caller reports before it asks for the next."""
    if not span.order or not controller.is_open:
        yield span
        return
    arrivals = sorted(
        (span.order.get(quantity, {}).get(node, math.inf), quantity, node, value)
        for quantity, readings in span.readings.items()
        for node, value in readings.items()
    )
    part, start = replace(span, readings={}), 0
    while True:
        # No fewer readings than are awaited can complete the field.
        end = min(start + (controller.awaited or len(arrivals)), len(arrivals))
        while end < len(arrivals) and arrivals[end][0] == arrivals[end - 1][0]:
            end += 1
        for _, quantity, node, value in arrivals[start:end]:
            part.readings.setdefault(quantity, {})[node] = value
        yield part
        if end == len(arrivals):
            return
        part, start = Span(last_reading_at=span.last_reading_at), end
