"""Options that name a node or a quantity that nothing reports, which is usually a mistake."""

from collections.abc import Sequence

import numpy as np

from gfs_stream.base.notes import listed
from gfs_stream.daemon.core.batch import Nodes
from gfs_stream.daemon.core.setup import Setup
from gfs_stream.daemon.core.view import QuantityView


def unheard(setup: Setup, nodes: Nodes, quantities: Sequence[QuantityView]) -> dict[str, str]:
    """A sentence for each of the two, by subject."""
    settings = setup.settings
    named = {
        *settings.included,
        *settings.excluded,
        *settings.aliases.values(),
        *(node for alarm in setup.policy.alarms for node in alarm.nodes or ()),
    }
    named.difference_update(settings.places)
    problems = {}
    if strangers := sorted(node for node in named if node not in nodes.index):
        problems["unheard nodes"] = (
            f"Options name the node {listed(strangers)}, which has not been heard. Check the "
            "spelling against the live page"
        )
    mistaken = [each.name for each in quantities if each.name in nodes.index]
    silent = [each.name for each in quantities if np.isinf(each.conditions.unread).all()]
    if mistaken:
        problems["unheard quantities"] = (
            f"Options name {listed(mistaken)} as a quantity, but that is a node. In NAME=VALUE, "
            "NAME is what is measured, such as temperature"
        )
    elif 0 < len(silent) < len(quantities):
        problems["unheard quantities"] = (
            f"Options name the quantity {listed(silent)}, which no node has reported"
        )
    return problems
