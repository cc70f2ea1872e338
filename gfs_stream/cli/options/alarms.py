"""`--alarm-below`, `--alarm-above` and the `[[alarms]]` tables of a configuration file."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

from gfs_stream.base.errors import InputError
from gfs_stream.base.notes import listed
from gfs_stream.cli.options.config import configured, each_table, unknown_key
from gfs_stream.cli.options.named import Named
from gfs_stream.cli.options.values import DURATION

if TYPE_CHECKING:
    from gfs_stream.engine.alarms.limits import Alarm

_KEYS = ("nodes", "quantity", "below", "above", "for", "hysteresis")

Limits = Iterable[tuple[str, float]]


def alarm_options(command: Callable[..., Any]) -> Callable[..., Any]:
    for side, words in ("above", "reaches V"), ("below", "falls below V"):
        click.option(
            f"--alarm-{side}",
            type=Named(click.FLOAT, "[NAME=]V"),
            multiple=True,
            help=f"Raise an alarm when any node's value {words}. NAME is a quantity. Repeatable.",
        )(command)
    return command


def given_alarms(below: Limits, above: Limits) -> list["Alarm"]:
    """Those of the two options and of the configuration, with their quantities as written."""
    from gfs_stream.engine.alarms.limits import Alarm  # NumPy is slow to import

    alarms = [Alarm(quantity=name, below=level) for name, level in below]
    alarms += [Alarm(quantity=name, above=level) for name, level in above]
    for where, keys in each_table("alarms", *configured("alarms")):
        for key in keys:
            if key not in _KEYS:
                raise unknown_key(where, key, _KEYS)
        if (nodes := keys.get("nodes")) is not None:
            keys["nodes"] = tuple(map(str, nodes if isinstance(nodes, list) else [nodes]))
        keys["quantity"] = str(keys.get("quantity", ""))
        delay = keys.pop("for", 0)
        try:
            alarms.append(Alarm(**keys, delay=0 if delay in (0, "0", "0s") else DURATION(delay)))
        except (InputError, click.BadParameter) as error:
            raise InputError(f"{where}: {error}") from None
    return alarms


def with_quantities(
    alarms: Iterable["Alarm"], names: Sequence[str], alias: str = ""
) -> tuple["Alarm", ...]:
    """An alarm that names no quantity, or the `alias`, is the first one's."""
    spelling = {"": names[0], alias.casefold(): names[0]} | {
        name.casefold(): name for name in names
    }
    named = []
    for alarm in alarms:
        if (name := spelling.get((alarm.quantity or "").casefold())) is None:
            known = f"which has {listed(names)}" if names[0] else "whose quantity has no name"
            raise InputError(f"an alarm names {alarm.quantity!r}, not in this run, {known}")
        named.append(replace(alarm, quantity=name))
    return tuple(named)
