"""The dashboard, from the top: a row for each question."""

import json

from grafana_foundation_sdk.builders import dashboard
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models import dashboard as model

from dashboards.fleet import answers, sensor, troubles
from dashboards.panels import (
    DATA_SOURCE,
    Colours,
    Panels,
    graph,
    named,
    node_map,
    node_table,
    number,
)
from dashboards.queries import NETWORK, gauge, placed, quantiles, rate, recent, smoothed, the_error

NODE_STATES = [("offline", "red"), ("online", "blue"), ("selected", "green"), ("silent", "orange")]


def render() -> str:
    board = (
        dashboard.Dashboard("gfs-stream")
        .uid("gfs-stream")
        .description("Error, savings, failing sensors and latency of one sensor network.")
        .tags(["gfs-stream"])
        .time("now-30m", "now")
        .refresh("10s")
        .tooltip(model.DashboardCursorSync.CROSSHAIR)
        .with_variable(
            dashboard.DatasourceVariable("datasource").label("Data source").type("prometheus")
        )
    )
    for name, names in {
        "network": 'gfs_name_info{of="network"}',
        "quantity": f'gfs_name_info{{{NETWORK}, of="quantity"}}',
        "node": f"gfs_node_name_info{{{NETWORK}}}",
    }.items():
        board.with_variable(
            dashboard.QueryVariable(name)
            .label(name.capitalize())
            .datasource(DATA_SOURCE)
            .query(f"label_values({names}, literal)")
            .refresh(model.VariableRefresh.ON_TIME_RANGE_CHANGED)
            .sort(model.VariableSort.ALPHABETICAL_ASC)
        )
    for question, panels in {
        "Is the error within my target, and what does it save?": answers(),
        "Which sensors need me?": troubles(),
        "What is each sensor doing? (needs --node-metrics)": sensor(),
        "Is the field trustworthy?": _trust(),
        "Is the daemon keeping up?": _pace(),
        "What is the network doing?": _activity(),
        "Where? (needs --node-metrics)": _places(),
    }.items():
        board.with_row(dashboard.Row(question))
        for panel in panels:
            board.with_panel(panel)
    built = board.build()
    for position, item in enumerate(built.panels or (), 1):
        item.id_val = position
    return json.dumps(built, cls=JSONEncoder, indent=2, sort_keys=True, ensure_ascii=False) + "\n"


def _trust() -> Panels:
    true, estimated, audited = (
        smoothed(f"gfs_{kind}_mse") for kind in ("reconstruction", "estimated", "audit")
    )
    online = gauge("gfs_nodes", 'state="online"')
    ready = number(
        "Daemon",
        "Whether the daemon is connected and subscribed. Its /readyz gives the reason if not.",
        "none",
        gauge("gfs_ready"),
    )
    determined = number(
        "Field",
        "Whether the selected nodes are enough to pin the field down.",
        "none",
        gauge("gfs_field_determined"),
    )
    return [
        named(ready, [("not ready", "red"), ("ready", "green")]).no_value("down"),
        named(determined, [("undetermined", "red"), ("determined", "green")]),
        number(
            "Readings used",
            "Readings in the last field, as a share of the budget, or else of the online nodes.",
            "percentunit",
            f"{gauge('gfs_samples')} / ({gauge('gfs_budget')} or {online})",
        ),
        number(
            "True RMSE",
            "Against the truth topic, in the readings' unit. Only a simulator knows the truth.",
            "none",
            f"sqrt({true})",
        ).no_value("no truth"),
        number(
            "Estimated RMSE",
            "The daemon's own estimate, as in the first row, in the readings' unit.",
            "none",
            the_error(),
        ).no_value("not known"),
        number(
            "Audited RMSE",
            "Against readings of unselected nodes, their noise included. Needs --audit.",
            "none",
            f"sqrt({audited})",
        ).no_value("no audit"),
        graph(
            "Mean squared error",
            "Per node, in the readings' unit squared. True and estimated should agree; audited "
            "lies above them by the sensors' own noise.",
            "none",
            {"true": true, "estimated": estimated, "audited": audited},
        ).span(16),
        graph(
            "Objective",
            "The posterior variance that the selection leaves, summed over nodes, in the model's "
            "units. It rises when useful nodes go offline.",
            "none",
            {"objective": gauge("gfs_objective")},
        ),
    ]


def _pace() -> Panels:
    return [
        graph(
            "Selection latency",
            "From a tick's opening to its selection being published.",
            "s",
            quantiles("gfs_tick_duration_seconds"),
        ).span(12),
        graph(
            "Reconstruction latency",
            "From the last reading of a tick to its field being published. It includes the wait "
            "for the tick's end when a selected node does not report.",
            "s",
            quantiles("gfs_reconstruction_latency_seconds"),
        ).span(12),
        graph(
            "Ticks and fields",
            "Every tick should give a field. An empty one had neither readings nor memory; a "
            "skipped one came while the daemon was behind.",
            "ops",
            {
                "ticks": rate("gfs_ticks_total"),
                "fields": rate("gfs_fields_total"),
                "empty": rate("gfs_ticks_empty_total"),
                "skipped": rate("gfs_ticks_skipped_total"),
            },
        ),
        graph(
            "Backlog",
            "Ticks waiting for the engine. It should stay at 0.",
            "short",
            {"ticks waiting": f"max(max_over_time({recent('gfs_backlog_ticks')}))"},
        ).axis_soft_max(2),
        graph(
            "Broker trouble",
            "New connections, times that the broker dropped messages, publishes that it refused, "
            "and publishes replaced by newer ones before they could be sent.",
            "ops",
            {
                "connections": rate("gfs_broker_connections_total"),
                "losses": rate("gfs_broker_losses_total"),
                "refused": rate("gfs_publishes_refused_total"),
                "shed": rate("gfs_publishes_shed_total"),
            },
        ),
    ]


def _activity() -> Panels:
    exchanges = f"sum by (reason) (rate({recent('gfs_exchanges_total')}))"
    return [
        graph(
            "Nodes",
            "Selected equals the budget, unless a target needs fewer. A silent node should have "
            "reported and did not.",
            "short",
            {"{{state}}": gauge("gfs_nodes", by="state")},
            limits={"budget": gauge("gfs_budget")},
        ),
        graph(
            "Exchanges per tick",
            "Members replaced because they went offline, and to improve the set. K0 "
            "(--max-exchanges) bounds only the second kind.",
            "short",
            {"{{reason}}": f"{exchanges} / scalar({rate('gfs_ticks_total')} > 0)"},
            limits={"K0": gauge("gfs_max_exchanges")},
        ),
        graph(
            "Rejections",
            "Messages and values that were not used, by each cause that occurred. The daemon's "
            "log gives examples.",
            "ops",
            {
                "all": rate("gfs_messages_rejected_total"),
                "{{reason}}": (
                    f"sum by (reason) (rate({recent('gfs_messages_rejected_total')})) > 0"
                ),
            },
        ),
    ]


def _places() -> Panels:
    plan = " A network with x and y in place of latitude and longitude is drawn at 0°, 0°."
    key = ", ".join(f"{state} {colour}" for state, colour in NODE_STATES)
    return [
        node_map(
            "Estimate",
            "Each node's value in the last field, in the readings' unit." + plan,
            placed("gfs_node_estimate"),
            Colours.CONTINUOUS_BL_YL_RD,
        ),
        # A Geomap's legend lists thresholds and not value mappings, so the title is the key.
        named(
            node_map(
                f"State: {key}",
                "Which nodes are selected, resting online, offline or silent." + plan,
                placed("gfs_node_state"),
                Colours.FIXED,
                legend=False,
            ),
            NODE_STATES,
        ),
        node_map(
            "Uncertainty",
            "The standard deviation of each estimate, in the readings' unit." + plan,
            placed("gfs_node_std"),
            Colours.CONTINUOUS_YL_RD,
        ),
        node_table(
            "Least certain nodes",
            "The ten largest standard deviations, in the readings' unit. Needs no coordinates.",
            f"topk(10, {gauge('gfs_node_std', by='node')})",
        ),
    ]
