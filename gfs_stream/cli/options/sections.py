"""The headings under which the help and the manual list the options."""

from collections.abc import Iterable

import click

_READING_FILES = (
    "step quantity column rename missing encoding decimal date-order sheet graph-format "
    "graph-header edge-values neighbours"
)
_PAPER = "bandwidth basis rotations mu operator cache max-exchanges exchange beta"
_OF_RUN = {
    "Start with these": "broker preset target-error tick control commands",
    "Alarms": "alarm-below alarm-above notify",
    "Limits": "max-error budget max-sleep max-commands max-duty may-sleep include exclude",
    "Publishing": "home-assistant estimates forecast unit field-format field-every http "
    "allow-host node-metrics",
    "Nodes": "discover max-nodes alias graph nodes places",
    "Learning and memory": "learn history model memory state-dir resume",
    "Failing sensors": (
        "replace-suspects reject-wild silent-ticks damp-flapping sleep-disconnects audit seed"
    ),
    "The broker": (
        "network username password-file ca-file cert-file key-file tls-verify keepalive "
        "mqtt-version client-id"
    ),
    "Graph models and the paper's sampler": _PAPER,
    "Reading files": _READING_FILES,
}
_OF_OTHERS = {"Graph models": _PAPER, "Reading files": _READING_FILES}


def sections_of(
    command: str | None, params: Iterable[click.Parameter]
) -> dict[str, list[click.Parameter]]:
    """The visible options by heading. Those that no heading names have one of their own."""
    left = {p.opts[0].lstrip("-"): p for p in params if not getattr(p, "hidden", False)}
    layout = _OF_RUN if command == "run" else _OF_OTHERS if command != "export" else {}
    sections = {
        title: [left.pop(name) for name in names.split() if name in left]
        for title, names in layout.items()
    }
    if command == "run":
        sections["Other options"] = list(left.values())
    else:
        sections = {"Options": list(left.values())} | sections
    return {title: section for title, section in sections.items() if section}
