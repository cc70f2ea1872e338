"""Of the sensors that share a name, one keeps it for good, and the others go by their own.

They are a board's probes, or radio senders with the same id. So no node takes another sensor's
value when they come and go. A sensor that has no name of its own counts as the probe "".
"""

from collections.abc import Callable, Sequence

from gfs_stream.daemon.core.metrics import Metrics
from gfs_stream.daemon.fleet.sensor_facts import SensorFacts
from gfs_stream.devices.wire.records import Record, as_names

_NO_PROBE = "none"


class ProbeNames:
    def __init__(
        self, facts: SensorFacts, is_node: Callable[[str], bool], metrics: Metrics
    ) -> None:
        self._facts = facts
        self._is_node = is_node
        self._metrics = metrics

    def named(self, key: str, records: Sequence[Record]) -> list[Record]:
        """The records that one message has for `key`, each with the names that it may go by."""
        if not records or records[0].probe is None or not records[0].names:
            return list(records)
        board = next(filter(self._is_node, records[0].names), records[0].names[0])
        serials = [record.probe or "" for record in records]
        nameless = {serial for serial in serials if not (serial and self._is_node(serial))}
        namesake = self._facts.namesakes.get(board, {}).get(key)
        if namesake is None:
            namesake = self._first_namesake(board, nameless, len(serials))
            if namesake is not None:
                self._facts.note_namesake(board, key, namesake)
        if any(nameless) and namesake not in serials and self._is_node(board):
            self._metrics.warn(
                "probe",
                f"Another sensor has the name of the node {board[:100]!r}. To make the node follow "
                f"this one, add --alias {max(nameless)}={board[:100]}",
            )
        named = []
        for record, serial in zip(records, serials, strict=True):
            board_names = record.names if serial == namesake and serial in nameless else ()
            named.append(record._replace(names=board_names + as_names(serial)))
        return named

    def _first_namesake(self, board: str, nameless: set[str], probe_count: int) -> str | None:
        """The probe that keeps the name of the board from now on; or None if that is still open."""
        if "" in nameless and not self._is_node(board):
            return ""
        if len(nameless) > 1:
            # Whichever outlasts the others must not then be taken for the board.
            return _NO_PROBE
        if nameless and (probe_count == 1 or self._is_node(board)):
            return min(nameless)
        return None
