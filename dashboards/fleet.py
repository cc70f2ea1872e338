"""The rows for whoever looks after the sensors."""

from dashboards.panels import Panels, band, graded, graph, named, node_strip, node_table, number
from dashboards.queries import NETWORK, NODE, gauge, series, the_error

# In the order of their numbers in gfs_node_value_state.
VALUE_STATES = [
    ("measured", "blue"),
    ("quiet", "green"),
    ("resting", "light-green"),
    ("unsure", "yellow"),
    ("missing", "orange"),
    ("failing", "red"),
]
_UNSURE = VALUE_STATES.index(("unsure", "yellow"))


def answers() -> Panels:
    held = number(
        "Error",
        "Whether every quantity keeps to its --target-error. Up to 5% over is not yet a miss. "
        "The verdict is not known while there is no evidence, or most sensors are gone.",
        "none",
        # A quantity with a target and no verdict ranks between missed and held.
        f"min(2 * {series('gfs_target_held')} or 0 * gfs_target_error{{{NETWORK}}} + 1)",
    )
    verdicts = [("target missed", "red"), ("not known", "orange"), ("within target", "green")]
    suspects = number(
        "Suspect sensors",
        "Held to be stuck, drifting, offset, noisy or implausible, in any quantity.",
        "none",
        f"count({gauge('gfs_suspect', by='node')}) or {gauge('gfs_suspect_nodes')}",
    )
    crossings = series("gfs_alarms", 'kind=~"below|above"')
    crossed = number(
        "Limits crossed",
        "Alarms that are on because a value is below or above a limit, in any quantity.",
        "none",
        f"sum(max by (quantity, kind) ({crossings}))",
    )
    battery = number(
        "Lowest battery",
        "Of the levels that devices report.",
        "percent",
        gauge("gfs_lowest_battery_percent"),
    )
    learning = number(
        "Learning",
        "Whether the daemon still waits for its first model, or is getting to know a new sensor.",
        "none",
        f"{gauge('gfs_warming_up')} + {gauge('gfs_new_nodes')} > bool 0",
    )
    return [
        named(held, verdicts).no_value("no target"),
        number(
            "Readings saved",
            "Against every node reporting in every tick. With --no-commands, what would be saved.",
            "percentunit",
            gauge("gfs_readings_saved_ratio"),
        ).no_value("not known"),
        graded(crossed, "green", 1, "red"),
        graded(suspects, "green", 1, "orange"),
        graded(battery, "orange", 20.5, "green").no_value("not reported"),
        named(learning, [("learned", "green"), ("still learning", "blue")]).no_value("off"),
        graph(
            "Error and target",
            "The estimated RMS error of recent ticks, in the readings' unit. It is the figure "
            "that the verdict follows from, and it has a gap where it is not known.",
            "none",
            {"error": the_error()},
            limits={"target": gauge("gfs_target_error")},
        ).span(6),
        graph(
            "Threshold",
            "With --control change, a sensor reports when it has changed by more than this, in "
            "the readings' unit. A device takes up a new threshold at its next report.",
            "none",
            {"threshold": gauge("gfs_threshold")},
        ).span(6),
        graph(
            "Savings",
            "The share of readings saved. The busiest sensor is the one that saves least. In "
            "shadow mode, a third line shows what --control change would save.",
            "percentunit",
            {
                "all sensors": gauge("gfs_readings_saved_ratio"),
                "the busiest": f"1 - {gauge('gfs_busiest_duty_ratio')}",
                "on change": gauge("gfs_saved_on_change_ratio"),
            },
        ).span(6),
        graph(
            "Progress of learning",
            "Sensors not yet known well enough to rest, refits, and those that did better.",
            "short",
            {
                "new sensors": gauge("gfs_new_nodes"),
                "refits": gauge("gfs_refits_total"),
                "better models": gauge("gfs_models_adopted_total"),
            },
        ).span(6),
    ]


def troubles() -> Panels:
    by, needs = "node, quantity, reason", " Needs --node-metrics."
    tables = [
        node_table(
            "Suspect, and for how long",
            "Since it was named; NaN if the clock does not say how long a tick is.",
            f"{gauge('gfs_suspect_seconds', by=by)} or {gauge('gfs_suspect', by=by)} * NaN",
            "s",
        ),
        named(
            node_table(
                "Unsure, missing or failing",
                "The live page gives the cause, and since when." + needs,
                f"{gauge('gfs_node_value_state', by='node')} >= {_UNSURE}",
            ),
            VALUE_STATES,
        ),
        node_table(
            "Lowest batteries",
            "Of the levels that devices report." + needs,
            f"bottomk(10, {gauge('gfs_node_battery_percent', by='node')})",
            "percent",
            rising=True,
        ),
        node_table(
            "Fewest days of battery",
            "Only where a reported level has been seen to fall." + needs,
            f"bottomk(10, {gauge('gfs_node_battery_days', by='node')})",
            "suffix: days",
            rising=True,
        ),
    ]
    counts = [
        number(
            f"{state.capitalize()} sensors",
            text,
            "none",
            gauge("gfs_value_states", f'state="{state}"'),
        )
        for state, text in {
            "unsure": "They may have said something that was lost, or not used.",
            "missing": "They are offline or overdue, so each value is a stand-in.",
            "failing": "Their readings cannot be used, so each value is a stand-in.",
        }.items()
    ]
    return [
        *(graded(count, "green", 1, "orange").span(8) for count in counts),
        graph(
            "States",
            "How many sensors are in each state.",
            "short",
            {"{{state}}": gauge("gfs_value_states", by="state")},
        ).span(12),
        graph(
            "Alarms",
            "The events that have begun and not ended, by kind, in all quantities.",
            "short",
            {"{{kind}}": f"sum by (kind) ({gauge('gfs_alarms', by='quantity, kind')})"},
        ).span(12),
        *(table.no_value("none").span(6).height(7) for table in tables),
    ]


def sensor() -> Panels:
    facts = [
        number(title, f"Of the node chosen at the top: {text}", unit, gauge(name, NODE))
        .no_value("unknown")
        .span(6)
        for title, text, unit, name in (
            (
                "Share sent",
                "the share of ticks in which it reports.",
                "percentunit",
                "gfs_node_duty",
            ),
            ("Next report", "negative if late.", "suffix: ticks", "gfs_node_next_report_ticks"),
            ("Battery", "the level that it reported.", "percent", "gfs_node_battery_percent"),
            ("Battery left", "by how its level falls.", "suffix: days", "gfs_node_battery_days"),
        )
    ]
    sampled = "Ticks that are shorter than the scrape interval are only sampled."
    estimate = band(
        "Readings and estimate",
        f"Of the node chosen at the top, with a 95% band. {sampled}",
        gauge("gfs_node_estimate", NODE),
        f"1.96 * {gauge('gfs_node_std', NODE)}",
        gauge("gfs_node_reading", NODE),
    )
    strip = node_strip(
        "Who reported when",
        f"A row for each node. {sampled}",
        f"group by (node) ({series('gfs_node_reading')}) "
        f"or 0 * {gauge('gfs_node_state', by='node')}",
    )
    named(strip, [("no reading", "transparent"), ("reported", "blue")])
    states = node_strip(
        "State of each value",
        f"A row for each node. {sampled}",
        gauge("gfs_node_value_state", by="node"),
    )
    named(states, VALUE_STATES)
    return [*facts, *(panel.span(8).height(12) for panel in (estimate, strip, states))]
