"""From the options of `gfs-stream run` to what the daemon is given."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, TypeVar

import click
import structlog
from click.core import ParameterSource

from gfs_stream.base.errors import InputError
from gfs_stream.base.notes import listed
from gfs_stream.base.types import Network, Readings
from gfs_stream.cli.commands.run_alarms import lateness, with_alarmed
from gfs_stream.cli.options.alarms import given_alarms, with_quantities
from gfs_stream.cli.options.broker import pop_broker
from gfs_stream.cli.options.devices import configured_devices
from gfs_stream.cli.options.model_source import ModelSource, with_network
from gfs_stream.cli.options.named import by_quantity
from gfs_stream.cli.options.values import split_ids
from gfs_stream.cli.shell import log_notes
from gfs_stream.daemon.core.settings import Settings
from gfs_stream.daemon.core.setup import Setup, is_mixed
from gfs_stream.daemon.store.folder import default_folder
from gfs_stream.devices.table import Devices, quantities_of
from gfs_stream.devices.wire.topics import Topics
from gfs_stream.engine.assembly import takes_turns
from gfs_stream.engine.policy import Policy
from gfs_stream.model.field_model import FieldModel
from gfs_stream.model.store import load_model

Nodes = TypeVar("Nodes", Network, FieldModel, Readings)

_NAMED_OPTIONS = ("target_error", "max_error", "model", "unit")
_WORKED_OUT = ("budget", "include", "exclude", "memory", "max_duty", "max_sleep")
# Real sensors report every few minutes at most, and what is learned from is counted in ticks.
_WATCHING = {"control": "none", "commands": False, "learn": True, "discover": True, "tick": 60.0}

log = structlog.get_logger()


def options_of(ctx: click.Context) -> dict[str, Any]:
    """A run that is given nothing to keep to only watches, and has other defaults."""
    given = {n for n in ctx.params if ctx.get_parameter_source(n) != ParameterSource.DEFAULT}
    if given & {"budget", "target_error", "max_error", "control"}:
        return ctx.params
    return ctx.params | {name: value for name, value in _WATCHING.items() if name not in given}


def settings_from(options: Mapping[str, Any]) -> Settings:
    """`options` are those of `run`, as click parses them. No network or model is read."""
    Topics(options["network"])  # checks the name
    devices = configured_devices(options["preset"])
    alarms = given_alarms(options["alarm_below"], options["alarm_above"])
    quantities = with_alarmed(alarms, _quantities(options, devices), devices)
    units, discover = by_quantity("--unit", options["unit"], quantities), options["discover"]
    plain = {field.name: options[field.name] for field in fields(Settings) if field.name in options}
    plain |= {
        "broker": pop_broker(dict(options)),
        "tick": None if options["tick"] == "external" else options["tick"],
        "discover": not (options["graph"] or options["model"]) if discover is None else discover,
        "places": (),  # until their file is read
        "unit": units.get(quantities[0]),
    }
    return Settings(
        **plain,
        devices=devices,
        aliases=_aliases(options["alias"]),
        quantities=quantities if any(quantities) else (),
        units=units,
    )


def setup_from(source: ModelSource, options: Mapping[str, Any], settings: Settings) -> Setup:
    names, aliases = settings.names, settings.aliases
    network = source.read_network()
    network = network and _renamed(network, aliases)
    files = by_quantity("--model", source.models, names)
    models = {n: _renamed(load_model(files[n]), aliases) if n in files else None for n in names}
    ids = _ids(network, models)

    max_sleep, is_in_ticks = options["max_sleep"], isinstance(options["max_sleep"], int)
    keys = {field.name for field in fields(Policy)}.intersection(options).difference(_WORKED_OUT)
    steering = {key: options[key] for key in keys}
    alarms = given_alarms(options["alarm_below"], options["alarm_above"])
    steering |= {
        "alarms": with_quantities(alarms, names, settings.shown_name(names[0])),
        "alarm_below": None,
        "alarm_above": None,
        "tick": settings.tick,
        "discover": settings.discover,
        "target_error": by_quantity("--target-error", options["target_error"], names) or None,
        "max_error": by_quantity("--max-error", options["max_error"], names) or None,
        # The daemon turns a duration into ticks.
        "max_sleep": max_sleep if is_in_ticks or max_sleep is None else 1,
    }
    policy = source.policy(ids, **steering)
    first = models[names[0]]
    is_plain = len(names) == 1 and not is_mixed(settings)
    if first and is_plain and first.dynamics is None and not takes_turns(first, policy):
        first, network = with_network(
            first, network, ". Only the model's nodes are used, unless you give --learn"
        )
        models[names[0]], ids = first, first.ids
    policy.named_nodes(ids)

    learns = policy.learns(has_model=network is not None or all(models.values()))
    history = _history(source, options["history"], names, aliases) if learns else {}
    if not (ids or settings.discover):
        ids = tuple(dict.fromkeys(name for past in history.values() for name in past.ids))
    _check_nodes(ids, network, models, settings)
    # A graph's model would take it that every node has every quantity.
    if network is not None and not all(models.values()) and (len(names) == 1 or not learns):
        shared = source.graph_model(network)
        models = {name: model or shared for name, model in models.items()}
    log_notes(network.notes if network else ())
    if not settings.discover:
        source.check_budget(ids, policy)
    _check_quantities(settings, policy)
    has_dynamics = all(model and model.dynamics for model in models.values())
    if options["forecast"] and not (policy.memory and (learns or has_dynamics)):
        raise InputError("--forecast needs memory: add --learn, and leave out --no-memory")
    if policy.control == "none" and not policy.commands:
        pace = f"A field is made every {settings.tick:g} s (see --tick)" if settings.tick else ""
        log.info(f"Only watching: nothing is sent to any device. {pace}".strip())
    log_notes(dict.fromkeys(lateness(settings.devices, names, policy)))
    settings = replace(
        settings,
        included=frozenset(policy.include),
        excluded=frozenset(policy.exclude),
        sleepers=frozenset(split_ids(options["may_sleep"], ids)),
        max_errors=steering["max_error"] or {},
        limits={name: policy.limits_of(name) for name in names},
    )
    setup = Setup(
        settings=settings,
        policy=policy,
        ids=ids,
        models=models,
        network=network,
        history=history,
        max_sleep=None if is_in_ticks else max_sleep,
        forecast=options["forecast"],
        state_dir=options["state_dir"] or (default_folder(settings.network) if learns else None),
    )
    if options["places"] is None:
        return setup
    from gfs_stream.model.places import check_places
    from gfs_stream.network.reading import read_places

    places = read_places(options["places"], source.file_options)
    log_notes(check_places(places, ids, setup.positions_of(ids)))
    return replace(setup, places=places, settings=replace(settings, places=places.ids))


def _quantities(options: Mapping[str, Any], devices: Sequence[Devices]) -> tuple[str, ...]:
    """In the order in which they are named, but for the tables' first where a value has no name."""
    given = [name for option in _NAMED_OPTIONS for name, _ in options[option]]
    implied = quantities_of(devices)
    if "" in given and any(given) and not implied:
        implied = tuple(table.quantity for table in devices if table.quantity)[:1]
    spelling = {name.casefold(): name for name in reversed([*given, *implied]) if name}
    names = [*implied, *given] if "" in given else [*given, *implied]
    return tuple(dict.fromkeys(spelling[name.casefold()] for name in names if name)) or ("",)


def _check_quantities(settings: Settings, policy: Policy) -> None:
    read = {(table.quantity or "").casefold() for table in settings.devices if table.reading_topic}
    for place, name in enumerate(settings.quantities if len(settings.quantities) > 1 else ()):
        if read and name.casefold() not in read and (place or "" not in read):
            log.warning(
                f"No preset or table reads {name!r}, so it can only arrive on the topic "
                f"readings/{name}. To read it from your devices, add --preset FAMILY:{name}"
            )
        if policy.target_error and not (policy.target_of(name) or policy.max_error_of(name)):
            log.info(
                f"{name!r} has no target, so no node is asked to report for its sake. To give it "
                f"one, add --target-error {name}=E"
            )


def _aliases(given: Sequence[tuple[str, str]]) -> dict[str, str]:
    aliases = dict(given)
    for new, old in given:
        if not new or new == old:
            raise InputError(f"--alias {old!r} is not NEW=OLD: a device's new name, and its node")
        if aliases[new] != old or list(aliases.values()).count(old) > 1:
            raise InputError(f"--alias {new}={old}: one of these names is in another alias too")
        if old in aliases:
            raise InputError(
                f"--alias {new}={old}: {old!r} is an alias; write {new}={aliases[old]}"
            )
    return aliases


def _renamed(nodes: Nodes, aliases: Mapping[str, str]) -> Nodes:
    """A file may know a device by its new name, in the place of its node's."""
    if not aliases:
        return nodes
    known = set(nodes.ids)
    for new, old in aliases.items():
        if new in known and old in known:
            raise InputError(f"--alias {new}={old}: the files have both as nodes; keep one")
    return replace(nodes, ids=tuple(aliases.get(name, name) for name in nodes.ids))


def _ids(network: Network | None, models: Mapping[str, FieldModel | None]) -> tuple[str, ...]:
    """A network says who the nodes are, and the models in which order."""
    modelled = [model.ids for model in models.values() if model is not None]
    if len(modelled) == 1 and network is None:
        return modelled[0]
    known = dict.fromkeys(name for ids in modelled for name in ids)
    if network is None or not known:
        return tuple(known) if network is None else network.ids
    present = set(network.ids)
    return tuple(name for name in known | dict.fromkeys(network.ids) if name in present)


def _check_nodes(
    ids: tuple[str, ...],
    network: Network | None,
    models: Mapping[str, FieldModel | None],
    settings: Settings,
) -> None:
    if not (ids or settings.discover):
        raise InputError("with --no-discover, give the nodes with --graph, --model or --history")
    if settings.aliases and not settings.discover:
        for new, old in settings.aliases.items():
            if old not in ids:
                raise InputError(f"--alias {new}={old}: {old!r} is not in the network")
    for model in filter(None, models.values() if network else ()):
        lacking = sorted(set(ids).difference(model.ids))
        if len(lacking) == len(ids):
            raise InputError(
                f"the graph and the model have no node in common: one has {listed(ids, 2)}, "
                f"the other {listed(model.ids, 2)}"
            )
        if lacking and len(models) == 1:
            log.info(f"The model lacks {listed(lacking)}, so each of them keeps its last reading")


def _history(
    source: ModelSource, paths: Sequence[Path], names: Sequence[str], aliases: Mapping[str, str]
) -> dict[str, Readings]:
    history, options = {}, source.file_options
    for name in names if paths else ():
        from gfs_stream.history.readings import read_readings  # most daemons read no file

        named = replace(options, quantity=name) if len(names) > 1 else options
        history[name] = _renamed(read_readings(paths, named), aliases)
        log_notes(history[name].notes)
    return history
