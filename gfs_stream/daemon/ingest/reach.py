"""Which nodes are out of reach: behind a bridge or a broker that is down, or a lost root."""

from collections.abc import Callable, Iterable

from gfs_stream.daemon.core.batch import CutOff
from gfs_stream.daemon.core.inbox import Inbox
from gfs_stream.devices.table import Devices
from gfs_stream.engine.nodes.states import Cause

OWN_TOPICS = ""
_MOST_UNKNOWN = 10_000  # roots, and children still to be discovered


class Reach:
    """A node belongs to the source where it was listed or last heard."""

    def __init__(self, inbox: Inbox) -> None:
        self._inbox = inbox
        self._tables: tuple[Devices, ...] = ()
        self._sources: dict[str, str] = {}
        self._gateways: dict[object, bool] = {}
        self._roots: dict[str, str] = {}
        self._lost: set[str] = set()
        self._cut_off = CutOff()
        self._can_be_cut_off = False

    @property
    def size(self) -> int:
        return len(self._sources)

    def configure(self, tables: tuple[Devices, ...]) -> None:
        self._tables = tables
        self._can_be_cut_off = any(table.bridge_topic or table.broker for table in tables)
        self._sources |= {name: table.source for table in tables for name in table.nodes}
        self._update()

    def claim(self, names: Iterable[str], source: str) -> None:
        """Note where nodes were heard. A device that also uses our topics keeps its bridge."""
        if not self._can_be_cut_off:
            return
        known = self._sources
        moved = [
            name
            for name in names
            if name not in known or (source != OWN_TOPICS and known[name] != source)
        ]
        known.update(dict.fromkeys(moved, source))
        if moved and not all(self._gateways.values()):
            self._update()

    def set_gateway(self, gateway: object, is_up: bool) -> None:
        """`gateway` is a table's `bridge_topic` or its `broker`."""
        if self._gateways.get(gateway, True) != is_up:
            self._gateways[gateway] = is_up
            self._update()

    def note_restart(self, source: str) -> None:
        """A bridge has come online, whether or not it was known to be away."""
        lost = (name for name, its in self._sources.items() if its == source)
        self._inbox.break_chain(lost, Cause.GATEWAY)

    def set_root(self, child: str, root: str | None) -> None:
        self._roots.pop(child, None)
        if root is not None and len(self._roots) < len(self._inbox.nodes.ids) + _MOST_UNKNOWN:
            self._roots[child] = root
        if self._lost:
            self._update()

    def set_lost(self, root: str, is_lost: bool) -> None:
        if is_lost == (root in self._lost):
            return
        if not is_lost:
            self._lost.remove(root)
        elif len(self._lost) < _MOST_UNKNOWN or root in self._roots.values():
            self._lost.add(root)
        if self._roots:
            self._update()

    def keep_only(self, is_wanted: Callable[[str], bool]) -> None:
        self._sources = {name: source for name, source in self._sources.items() if is_wanted(name)}

    def _update(self) -> None:
        down = {
            table.source
            for table in self._tables
            if not all(self._gateways.get(way, True) for way in (table.bridge_topic, table.broker))
        }
        names = {name for name, source in self._sources.items() if source in down}
        names |= {child for child, root in self._roots.items() if root in self._lost}
        unlisted = {table.source for table in self._tables if not table.nodes}
        if unlisted and unlisted <= down:  # then so are the nodes not yet heard anywhere
            cut_off = CutOff(frozenset(self._sources.keys() - names), all_but=True)
        else:
            cut_off = CutOff(frozenset(names))
        if cut_off != self._cut_off:
            self._cut_off = cut_off
            self._inbox.cut_off(cut_off)
            lost = (n for n in self._inbox.nodes.ids if (n in cut_off.names) != cut_off.all_but)
            self._inbox.break_chain(lost, Cause.GATEWAY)
