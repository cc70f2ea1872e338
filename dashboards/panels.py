"""The kinds of panel that the dashboard uses."""

from string import ascii_uppercase
from typing import TypeVar

from grafana_foundation_sdk.builders import common, dashboard, geomap, prometheus, stat, table
from grafana_foundation_sdk.builders import statetimeline as timeline
from grafana_foundation_sdk.builders import timeseries as series
from grafana_foundation_sdk.cog.builder import Builder
from grafana_foundation_sdk.models import common as choices
from grafana_foundation_sdk.models import dashboard as model
from grafana_foundation_sdk.models.geomap import TooltipMode
from grafana_foundation_sdk.models.prometheus import PromQueryFormat

DATA_SOURCE = choices.DataSourceRef(type_val="prometheus", uid="${datasource}")
Colours = model.FieldColorModeId
Panels = list[Builder[model.Panel]]

Panel = TypeVar("Panel", stat.Panel, series.Panel, geomap.Panel, table.Panel, timeline.Panel)


def number(title: str, description: str, unit: str, query: str) -> stat.Panel:
    """An instant query, so that a value that is gone does not linger."""
    return (
        _described(stat.Panel(), title, description, unit)
        .span(4)
        .height(4)
        .with_target(_query(query).instant())
        .reduce_options(common.ReduceDataOptions().calcs(["lastNotNull"]))
        .graph_mode(choices.BigValueGraphMode.NONE)
        .color_scheme(dashboard.FieldColor().mode(Colours.FIXED).fixed_color("text"))
    )


def graph(
    title: str,
    description: str,
    unit: str,
    queries: dict[str, str],
    limits: dict[str, str] | None = None,
    floor: float | None = 0,
) -> series.Panel:
    """`queries` and `limits` are by legend; a limit is drawn dashed."""
    panel = (
        _described(series.Panel(), title, description, unit)
        .span(8)
        .height(8)
        .color_scheme(dashboard.FieldColor().mode(Colours.PALETTE_CLASSIC))
        .tooltip(common.VizTooltipOptions().mode(choices.TooltipDisplayMode.MULTI))
        .legend(
            common.VizLegendOptions()
            .show_legend(True)
            .display_mode(choices.LegendDisplayMode.LIST)
            .placement(choices.LegendPlacement.BOTTOM)
        )
    )
    if floor is not None:
        panel.min(floor)
    for letter, (legend, query) in zip(
        ascii_uppercase, (queries | (limits or {})).items(), strict=False
    ):
        panel.with_target(_query(query).ref_id(letter).range().legend_format(legend))
    for legend in limits or ():
        dashed = model.DynamicConfigValue("custom.lineStyle", {"fill": "dash", "dash": [10, 10]})
        panel.override_by_name(legend, [dashed])
    return panel


def node_map(
    title: str, description: str, query: str, colours: Colours, legend: bool = True
) -> geomap.Panel:
    """`query` gives a row per node, with the labels `latitude` and `longitude`."""
    style = {
        "color": {"field": "Value"},
        "opacity": 0.9,
        "size": {"fixed": 5, "min": 2, "max": 15},
        "symbol": {"mode": "fixed", "fixed": "img/icons/marker/circle.svg"},
    }
    markers = (
        common.MapLayerOptions()
        .type("markers")
        .name(title)
        .tooltip(True)
        .config({"showLegend": legend, "style": style})
        .location(
            common.FrameGeometrySource()
            .mode(choices.FrameGeometrySourceMode.COORDS)
            .latitude("latitude")
            .longitude("longitude")
        )
    )
    as_numbers = [
        {"targetField": label, "destinationType": "number"} for label in ("latitude", "longitude")
    ]
    return (
        _by_node(_described(geomap.Panel(), title, description, "none"), query)
        .with_transformation(
            model.DataTransformerConfig("convertFieldType", options={"conversions": as_numbers})
        )
        # Otherwise the colour scale would stretch over the coordinates as well.
        .field_min_max(True)
        .color_scheme(dashboard.FieldColor().mode(colours))
        # In a fitted view, `zoom` is the closest that it goes.
        .view(geomap.MapViewConfig().id("fit").all_layers(True).padding(10).zoom(18))
        .controls(geomap.ControlsOptions().show_zoom(True).show_attribution(True))
        .basemap(common.MapLayerOptions().type("default").name("Base map"))
        .tooltip(geomap.TooltipOptions().mode(TooltipMode.DETAILS))
        .layers([markers])
    )


def node_table(
    title: str, description: str, query: str, unit: str = "none", rising: bool = False
) -> table.Panel:
    return _by_node(_described(table.Panel(), title, description, unit), query).sort_by(
        [common.TableSortByFieldState().display_name("Value").desc(not rising)]
    )


def band(title: str, description: str, value: str, spread: str, reading: str) -> series.Panel:
    """A line with `spread` shaded to either side, and readings as dots."""
    queries = {"estimate": value, "high": f"{value} + {spread}", "low": f"{value} - {spread}"}
    panel = graph(title, description, "none", queries | {"reading": reading}, floor=None)
    for legend, colour, style in (
        ("estimate", "blue", {}),
        ("high", "blue", {"lineWidth": 0, "fillBelowTo": "low", "fillOpacity": 20}),
        ("low", "blue", {"lineWidth": 0}),
        ("reading", "text", {"drawStyle": "points", "pointSize": 5}),
    ):
        settings = {f"custom.{key}": setting for key, setting in style.items()}
        settings["color"] = {"mode": "fixed", "fixedColor": colour}
        panel.override_by_name(
            legend, [model.DynamicConfigValue(*setting) for setting in settings.items()]
        )
    return panel


def node_strip(title: str, description: str, query: str) -> timeline.Panel:
    """A row for each node, through time."""
    return (
        _described(timeline.Panel(), title, description, "none")
        .with_target(_query(query).range().legend_format("{{node}}"))
        .color_scheme(dashboard.FieldColor().mode(Colours.FIXED))
        .show_value(choices.VisibilityMode.NEVER)
        .merge_values(True)
        .legend(common.VizLegendOptions().show_legend(False))
    )


def graded(panel: stat.Panel, base: str, limit: float, above: str) -> stat.Panel:
    """In the colour `base` below `limit`."""
    steps = [model.Threshold(None, base), model.Threshold(limit, above)]
    return panel.color_scheme(dashboard.FieldColor().mode(Colours.THRESHOLDS)).thresholds(
        dashboard.ThresholdsConfig().mode(model.ThresholdsMode.ABSOLUTE).steps(steps)
    )


def named(panel: Panel, names: list[tuple[str, str]]) -> Panel:
    """Show the values 0, 1, … by these names and colours."""
    results = {
        str(value): model.ValueMappingResult(text, colour, index=value)
        for value, (text, colour) in enumerate(names)
    }
    return panel.mappings([model.ValueMap(results)])


def _described(panel: Panel, title: str, description: str, unit: str) -> Panel:
    return panel.title(title).description(description).unit(unit).datasource(DATA_SOURCE)


def _by_node(panel: Panel, query: str) -> Panel:
    without_time = {"excludeByName": {"Time": True}, "indexByName": {}, "renameByName": {}}
    return (
        panel.span(12)
        .height(12)
        .with_target(_query(query).instant().format(PromQueryFormat.TABLE))
        .with_transformation(model.DataTransformerConfig("organize", options=without_time))
    )


def _query(text: str) -> prometheus.Dataquery:
    return prometheus.Dataquery().datasource(DATA_SOURCE).ref_id("A").expr(text)
