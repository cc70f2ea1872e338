"""Which of a board's probes goes by the board's name. The others go by their own serial numbers.

A sensor that has no serial number counts as the probe "".
"""

from collections.abc import Callable, Sequence

NO_PROBE = "none"


def first_namesake(board: str, probes: Sequence[str], is_node: Callable[[str], bool]) -> str | None:
    """The probe that keeps the board's name from now on; or None if this message does not tell."""
    nameless = {probe for probe in probes if not (probe and is_node(probe))}
    if "" in nameless and not is_node(board):
        return ""
    if len(nameless) > 1:
        # Whichever outlasts the others must not then be taken for the board.
        return NO_PROBE
    if nameless and (len(probes) == 1 or is_node(board)):
        return nameless.pop()
    return None
