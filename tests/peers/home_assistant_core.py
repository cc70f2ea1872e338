"""The real Home Assistant Core with its recorder and MQTT, run by Home Assistant's own Python.

Usage: home_assistant_core.py FOLDER MQTT_PORT HTTP_PORT UNIT_SYSTEM. It keeps FOLDER/states.json up
to date. The stock `hass` is not used: it loads analytics, and listens on every interface.
"""

import asyncio
import contextlib
import json
import logging
import signal
import sys
from pathlib import Path

from homeassistant import bootstrap, config_entries, core, loader
from homeassistant.components import http
from homeassistant.components.http import config as http_config
from homeassistant.config import async_hass_config_yaml
from homeassistant.core_config import async_process_ha_core_config
from homeassistant.helpers import recorder
from homeassistant.setup import async_setup_component

LOOPBACK = "127.0.0.1"
OPTIONAL = "mqtt_statestream", "input_boolean", "climate", "automation"


def store(folder, key, data, version=1, minor_version=1):
    """Write one of Home Assistant's own files, unless an earlier start has."""
    path = folder / ".storage" / key
    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        stored = {"version": version, "minor_version": minor_version, "key": key, "data": data}
        path.write_text(json.dumps(stored))


def configure(folder, mqtt_port, http_port):
    (folder / "configuration.yaml").touch()
    server = http_config._DEFAULT_CONFIG | {"server_host": [LOOPBACK], "server_port": http_port}
    versions = http_config.STORAGE_VERSION, http_config.STORAGE_MINOR_VERSION
    settings = {"stable": server, "pending": None, "yaml_migration_done": True}
    store(folder, "http", settings, *versions)
    mqtt = {
        "entry_id": "broker",
        "version": 2,
        "minor_version": 1,
        "domain": "mqtt",
        "title": "broker",
        "data": {"broker": LOOPBACK, "port": mqtt_port, "protocol": "5"},
        "options": {},
        "source": "user",
    }
    store(folder, "core.config_entries", {"entries": [mqtt]})


async def own_address(*_):
    """Home Assistant would otherwise look for a route to outside addresses."""
    return LOOPBACK


async def start(folder, unit_system):
    http.async_get_source_ip = own_address
    hass = core.HomeAssistant(str(folder))
    loader.async_setup(hass)
    hass.config.skip_pip = True
    config = {"recorder": {"commit_interval": 0}}
    hass.config_entries = config_entries.ConfigEntries(hass, config)
    await loader.async_get_custom_components(hass)
    assert await bootstrap.async_load_base_functionality(hass)
    assert await async_setup_component(hass, "homeassistant", config)
    await async_process_ha_core_config(hass, {"unit_system": unit_system, "time_zone": "UTC"})
    recorder.async_initialize_recorder(hass)
    config |= await async_hass_config_yaml(hass)
    for component in "http", "recorder", "mqtt", *(name for name in OPTIONAL if name in config):
        assert await async_setup_component(hass, component, config), component
    await hass.async_start()
    return hass


def write_states(folder, hass):
    states = {
        state.entity_id: {"state": state.state, **state.attributes}
        for state in hass.states.async_all()
    }
    draft = folder / "states.draft"
    draft.write_text(json.dumps(states, default=str))
    draft.replace(folder / "states.json")


async def serve(folder, unit_system):
    hass = await start(folder, unit_system)
    stopping = asyncio.Event()
    hass.loop.add_signal_handler(signal.SIGTERM, stopping.set)
    while not stopping.is_set():
        write_states(folder, hass)
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(stopping.wait(), 0.1)
    await hass.async_stop()


if __name__ == "__main__":
    logging.basicConfig(level=logging.WARNING)
    folder, mqtt_port, http_port, unit_system = sys.argv[1:]
    configure(Path(folder), int(mqtt_port), int(http_port))
    asyncio.run(serve(Path(folder), unit_system))
