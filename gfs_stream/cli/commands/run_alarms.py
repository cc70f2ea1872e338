"""Which quantity each alarm of `gfs-stream run` is for, and how late it can be."""

from collections.abc import Iterator, Sequence

from gfs_stream.devices.table import Devices
from gfs_stream.engine.alarms.limits import Alarm
from gfs_stream.engine.policy import Policy
from gfs_stream.engine.scheduling.thresholds import first_threshold


def with_alarmed(
    alarms: Sequence[Alarm], names: Sequence[str], devices: Sequence[Devices]
) -> tuple[str, ...]:
    """The quantities `names`, with those that only an alarm names.

    A lone quantity with no name answers to its table's, and an alarm never renames it.
    """
    first = names[0] or next((table.quantity for table in devices if table.quantity), "")
    known = {name.casefold(): name for name in [first, *names[1:]] if name}
    count = len(known)
    for name in filter(None, (alarm.quantity for alarm in alarms)):
        known.setdefault(name.casefold(), name)
    return tuple(known.values() if len(known) > count else names)


def lateness(devices: Sequence[Devices], names: Sequence[str], policy: Policy) -> Iterator[str]:
    """A sentence for each kind of device that has limits and cannot be told them."""
    for table in devices:
        read = (table.quantity or "").casefold()
        name = next((name for name in names if name.casefold() == read), names[0])
        if table.family not in ("zigbee2mqtt", "shelly") or not policy.limits_of(name):
            continue
        control = table.control_in(policy.control) if policy.commands else "none"
        yield (
            f"Alarms on {table.quantity} can be late, since {table.family} devices take no limits: "
            + _delay(table, control, policy.target_of(name), policy.max_error_of(name))
        )


def _delay(table: Devices, control: str, target: float | None, max_error: float | None) -> str:
    is_shelly = table.family == "shelly"
    if control == "interval" and not is_shelly:
        return "a crossing shows only at a device's next report, up to --max-sleep later"
    threshold = f"{table.threshold:g}" if table.threshold else "the device's own threshold"
    heartbeat = "its own heartbeat, often an hour"
    if control == "change":
        threshold = f"{first_threshold(target, None):g} at first (--max-error keeps that small)"
        threshold = f"{max_error:g}" if max_error else threshold
        heartbeat = "--max-sleep"
    if is_shelly:
        threshold += ", or by 0.5 °C if that is more,"
        heartbeat = "two hours"
    return f"a value can pass a limit by up to {threshold} and go unreported for up to {heartbeat}"
