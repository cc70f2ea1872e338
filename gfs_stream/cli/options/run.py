"""The options of `gfs-stream run`, beside those of the model and the broker.

The defaults repeat those of `Policy` and `Settings`, which are slow to import. A test compares
them.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from gfs_stream.cli.options.alarms import alarm_options
from gfs_stream.cli.options.files import readings_option
from gfs_stream.cli.options.named import Named
from gfs_stream.cli.options.values import ADDRESS, BETA, CLOCK, DURATION, FILE, IDS
from gfs_stream.cli.shell import LOG_LEVELS

_AT_LEAST_0 = click.IntRange(0)
_ERROR = click.FloatRange(0, min_open=True)


class _TicksOrDuration(click.ParamType):  # type: ignore[type-arg]
    """An int is ticks, and a float seconds."""

    name = "ticks|duration"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        text = str(value).strip()
        if text[-1:].isalpha():
            return float(DURATION.convert(text, param, ctx))
        if text.isdecimal() and 0 < len(text.lstrip("0")) < 10:
            return int(text)
        self.fail(f"{value!r} is not a whole number of ticks, or a duration such as 2h", param, ctx)


_OPTIONS: list[Callable[[Any], Any]] = [
    click.option(
        "--target-error",
        type=Named(_ERROR, "[NAME=]E"),
        multiple=True,
        help="The RMS error to keep to, over all nodes and in the readings' unit. The daemon "
        "learns the field, and asks for as few readings as it needs. Repeat it, with names, "
        "for several quantities.",
    ),
    click.option(
        "--max-error",
        type=Named(_ERROR, "[NAME=]E"),
        multiple=True,
        help="With --control change: keep every published value within E of what its sensor last "
        "measured, unless a message is lost. Repeat it, with names, for several quantities.",
    ),
    alarm_options,
    click.option(
        "--notify",
        multiple=True,
        metavar="URL",
        help="Send each alarm, and each missing or failing sensor, to this Apprise URL. It is a "
        "secret, so prefer GFS_NOTIFY or the configuration file. Repeatable.",
    ),
    click.option(
        "--tick",
        type=CLOCK,
        default="1s",
        help="How often the daemon publishes a field, such as 5m. With external, each message on "
        "the tick topic opens a tick. A run that only watches ticks once a minute by default.",
    ),
    click.option(
        "--control",
        type=click.Choice(["now", "ahead", "interval", "none", "change"]),
        default="now",
        help="What devices are told: how large a change to report (change), when to report next "
        "(ahead), a period (interval), to sample or sleep (now), or nothing (none). With no "
        "control, budget or error, the daemon only watches.",
    ),
    click.option(
        "--max-sleep",
        type=_TicksOrDuration(),
        help="The longest time that a node may go without a report. With --control change, this "
        "is the heartbeat.  [default: 48 ticks, or four times the nodes over the budget if "
        "that is more]",
    ),
    click.option(
        "--max-commands",
        type=click.IntRange(1),
        metavar="N",
        default=4,
        help="How often in a day a device's period or threshold may be changed.",
    ),
    click.option(
        "--learn/--no-learn",
        default=None,
        help="Keep learning the model from the readings.  [default: on with --target-error or "
        "--max-error, or when neither a model nor a graph is given]",
    ),
    click.option(
        "--discover/--no-discover",
        default=None,
        help="Make a node of each new sensor that reports, and retire one that is long gone.  "
        "[default: on when neither a model nor a graph is given]",
    ),
    click.option(
        "--max-nodes",
        type=click.IntRange(1),
        metavar="N",
        default=2000,
        help="The most nodes that discovery allows.",
    ),
    click.option(
        "--alias",
        type=Named(click.STRING, "NEW=OLD"),
        multiple=True,
        help="Let the renamed or replaced device NEW take over the node OLD, with its history. "
        "Repeatable.",
    ),
    click.option(
        "--state-dir",
        type=click.Path(path_type=Path),
        metavar="DIR",
        help="The folder that keeps the log of readings, the learned model and the filter over a "
        "restart.  [default: when learning, ~/.local/state/gfs-stream/NETWORK]",
    ),
    click.option(
        "--places",
        type=FILE,
        help="A table of positions with no sensor, at which to estimate the field too.",
    ),
    readings_option("--history", required=False, help="Past readings, for learning to start from."),
    click.option(
        "--http",
        type=ADDRESS,
        default="127.0.0.1:9108",
        help="The address of the live page, /metrics, /healthz and /readyz.",
    ),
    click.option(
        "--allow-host",
        multiple=True,
        metavar="NAME",
        help="On loopback, also answer requests for this name, such as a proxy's. Repeatable.",
    ),
    click.option(
        "--max-exchanges",
        type=_AT_LEAST_0,
        metavar="K0",
        default=50,
        help="How many sampled nodes may be exchanged for better ones in a tick.",
    ),
    click.option(
        "--exchange",
        type=click.Choice(["best", "paper"]),
        default="best",
        help="Make the best exchange first, or follow the order of the paper's Algorithm 2.",
    ),
    click.option(
        "--beta",
        type=BETA,
        default="auto",
        help="How strongly the reconstruction is regularised. 0 gives least squares.",
    ),
    click.option(
        "--audit",
        type=_AT_LEAST_0,
        metavar="N",
        default=0,
        help="Ask this many further nodes in each tick, to measure the error.",
    ),
    click.option(
        "--seed",
        type=_AT_LEAST_0,
        metavar="N",
        default=0,
        help="The seed of the random choice of nodes to audit.",
    ),
    click.option(
        "--silent-ticks",
        type=_AT_LEAST_0,
        metavar="N",
        default=5,
        help="Replace a selected node after this many ticks without a reading. 0 turns that off.",
    ),
    click.option(
        "--reject-wild/--no-reject-wild",
        default=True,
        help="Leave out a reading that the other nodes contradict.",
    ),
    click.option(
        "--replace-suspects",
        is_flag=True,
        help="Estimate an offset, drifting or noisy sensor from the others. Without this, such a "
        "sensor is named but keeps its own readings.",
    ),
    click.option(
        "--damp-flapping/--no-damp-flapping",
        default=True,
        help="Pass over a node for a while if it keeps going offline.",
    ),
    click.option(
        "--sleep-disconnects",
        is_flag=True,
        help="Say that devices go offline when they sleep, so that an offline one can still be "
        "selected.",
    ),
    click.option(
        "--may-sleep",
        type=IDS,
        multiple=True,
        metavar="ID[,ID…]|all",
        help="Let these Tasmota boards be put into deep sleep for the first time. An ESP8266 wakes "
        "only if GPIO16 is wired to reset. With all, a board that has a relay or an energy meter "
        "is still spared.  [default: boards that say that they sleep already, that a table's nodes "
        "names, or that an earlier run put to sleep]",
    ),
    click.option(
        "--preset",
        multiple=True,
        metavar="NAME[:QUANTITY]",
        help="The kind of device to listen to: zigbee2mqtt, homeassistant, tasmota, esphome, "
        "shelly, homie, ttn, chirpstack, rtl_433, theengs or senml. It reads the temperature, "
        "unless another quantity follows. Repeatable.",
    ),
    click.option(
        "--commands/--no-commands",
        default=True,
        help="With --no-commands, the daemon sends nothing to any device, and shows what it would "
        "save.",
    ),
    click.option(
        "--resume/--no-resume",
        default=True,
        help="Carry on from the state that the last run left on the broker.",
    ),
    click.option(
        "--field-format",
        type=click.Choice(["json", "binary"]),
        default="json",
        help="The format of the field topic.",
    ),
    click.option(
        "--field-every",
        type=click.IntRange(1),
        metavar="N",
        default=1,
        help="Publish only every Nth field.",
    ),
    click.option(
        "--forecast",
        type=DURATION,
        help="Publish a forecast of every node for this far ahead, such as 3h.",
    ),
    click.option(
        "--estimates", is_flag=True, help="Publish each node's estimate on a topic of its own."
    ),
    click.option(
        "--home-assistant",
        is_flag=True,
        help="Publish each node's estimate, and announce it to Home Assistant as a sensor.",
    ),
    click.option(
        "--unit",
        type=Named(click.STRING, "[NAME=]UNIT"),
        multiple=True,
        help="The readings' unit, such as °C. Home Assistant and the live page show it, and "
        "readings that name another unit are converted to it. Repeat it, with names, for "
        "several quantities.",
    ),
    click.option(
        "--node-metrics",
        type=click.IntRange(0, 10_000),
        metavar="N",
        default=0,
        help="Export per-node metrics for up to N nodes.",
    ),
    click.option(
        "--log-level",
        type=click.Choice(LOG_LEVELS),
        default="info",
        help="Log messages of this level and above.",
    ),
    click.option(
        "--client-id", help="The MQTT client id, for a broker that requires a particular one."
    ),
]


def run_options(command: Callable[..., Any]) -> Callable[..., Any]:
    for option in reversed(_OPTIONS):
        option(command)
    for param in command.__dict__["__click_params__"]:
        if param.name == "history":  # a file shared with `fit` may name one that is long gone
            param.type = click.Path(path_type=Path)
    return command
