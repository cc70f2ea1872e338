"""What messages have told about the sensors, kept in the state folder for the next run."""

from collections.abc import Callable
from pathlib import Path

import orjson
import structlog

from gfs_stream.base.atomic import replacing
from gfs_stream.devices.table import Devices

_FILE = "sensors.json"
_VERSION = 1
_MOST_BOARDS = 100_000  # within a tick, a flood of names may bring any number

log = structlog.get_logger()


class SensorFacts:
    """`units` are by quantity. `namesakes` has, by board and key, the probe of the board's name.

    `sleepers` are the nodes that have been seen to disconnect straight after their report.
    """

    def __init__(self, folder: Path | None) -> None:
        self.units: dict[str, str] = {}
        self.namesakes: dict[str, dict[str, str]] = {}
        self.sleepers: set[str] = set()
        self._is_later_version = False
        if folder is not None:
            self._load(folder / _FILE)
        self._saved = folder, self._encoded()

    def note_namesake(self, board: str, key: str, probe: str) -> None:
        if len(self.namesakes) < _MOST_BOARDS:
            self.namesakes.setdefault(board, {})[key] = probe

    def save(self, folder: Path | None, is_node: Callable[[str], bool]) -> None:
        """Forget the boards that are no nodes, and write what has changed."""
        self.namesakes = {board: keys for board, keys in self.namesakes.items() if is_node(board)}
        self.sleepers = set(filter(is_node, self.sleepers))
        encoded = self._encoded()
        if folder is None or self._is_later_version or (folder, encoded) == self._saved:
            return
        self._saved = folder, encoded
        try:
            with replacing(folder / _FILE) as file:
                file.write(encoded)
        except OSError as error:
            log.warning("The sensors' units and probes could not be saved", reason=str(error))

    def _encoded(self) -> bytes:
        stored = {"version": _VERSION, "units": self.units, "probes": self.namesakes}
        return orjson.dumps(stored | ({"sleepers": sorted(self.sleepers)} if self.sleepers else {}))

    def _load(self, path: Path) -> None:
        try:
            stored = orjson.loads(path.read_bytes())
            if stored["version"] != _VERSION:
                self._is_later_version = True  # so the file stays as it is
                raise ValueError(f"their file has version {stored['version']}")
            self.units = _texts(stored["units"])
            self.namesakes = {board: _texts(keys) for board, keys in stored["probes"].items()}
            self.sleepers = set(map(str, stored.get("sleepers", ())))
        except FileNotFoundError:
            pass
        except (OSError, ValueError, TypeError, LookupError, AttributeError) as error:
            event = "The sensors' saved units and probes cannot be read, and are learned afresh"
            log.warning(event, reason=str(error))


def key_of(table: Devices) -> str:
    """What the table reads, in words that stay the same from run to run."""
    has_no_path = table.family is not None and table.reading_path == Devices.reading_path
    return f"{table.source} {table.key if has_no_path else table.reading_path[0]}"


def _texts(stored: dict[str, object]) -> dict[str, str]:
    return {key: str(value) for key, value in stored.items()}
