"""The Dockerfile and the Compose file, as far as they can be checked with no container engine."""

import json
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import yaml

from tests.support.prometheus import PrometheusApi, promtool

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
SERVICES = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
DOCKERFILE = (DEPLOY / "Dockerfile").read_text().replace("\\\n", "")


def instruction(name):
    return re.findall(rf"^{name} (.*)", DOCKERFILE, re.MULTILINE)


def mounts(service):
    """From each path in the container to a file here, or to None for a named volume."""
    pairs = (volume.split(":")[:2] for volume in SERVICES[service]["volumes"])
    return {target: DEPLOY / source if source[0] == "." else None for source, target in pairs}


def start(machine, name, entrypoint=()):
    service = SERVICES[name]
    for target, source in mounts(name).items():
        if source is None:
            machine.volume(target)
        else:
            machine.install(source, target)
    if "build" in service:
        entrypoint = service.get("entrypoint", json.loads(instruction("ENTRYPOINT")[0]))
    return machine.start(*entrypoint, *service["command"])


def is_healthy(machine):
    _, *arguments = json.loads(instruction("HEALTHCHECK")[0].partition(" CMD ")[2])
    name, _, value = instruction("ENV")[0].partition("=")
    env = {name: machine.localised(value)}
    done = subprocess.run([sys.executable, *arguments], env=env, capture_output=True)
    assert done.returncode in (0, 1)
    return done.returncode == 0


@pytest.mark.slow
def test_the_services_work_together_as_plain_processes(machine):
    start(machine, "mosquitto")
    start(machine, "prometheus", ["prometheus"])
    assert start(machine, "graph").wait(60) == 0, machine.log
    assert not is_healthy(machine)
    daemon = start(machine, "daemon")
    machine.wait(lambda: is_healthy(machine), "the health check")
    simulator = start(machine, "simulator")

    promtool("check", "config", machine.path("/etc/prometheus/prometheus.yml"))
    prometheus = PrometheusApi(machine.ports[9090])
    prometheus.wait_ready()
    for query in (
        "gfs_reconstruction_mse > 0",
        "gfs_audit_mse > 0",
        "gfs_reconstruction_latency_seconds_sum > 0",
        "count(gfs_node_estimate * on (node) gfs_node_info) == 1000",
        'up{job="gfs-stream"} == 1',
    ):
        prometheus.wait_for(query)
    (group,) = prometheus.api("rules")["groups"]
    assert "GfsDown" in [rule["name"] for rule in group["rules"]]

    for process in (simulator, daemon):
        process.terminate()
        assert process.wait(20) == 0, machine.log


def test_the_compose_file_follows_the_specification():
    command = [sys.executable, "-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec"]
    done = subprocess.run([*command, DEPLOY / "compose.yaml"], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_ports_are_on_loopback_and_images_are_pinned():
    ports = [port for service in SERVICES.values() for port in service.get("ports", ())]
    assert {port.split(":")[0] for port in ports} == {"127.0.0.1"}
    images = [service["image"] for service in SERVICES.values() if "build" not in service]
    for image in images + [line.split()[0] for line in instruction("FROM")]:
        assert re.fullmatch(r"[\w/-]+:v?\d+\.\d+\.\d+[\w-]*", image)


def test_grafana_is_pointed_at_the_dashboard_and_at_prometheus():
    files = mounts("grafana")
    provisioned = {
        Path(target).parent.name: yaml.safe_load(source.read_text())
        for target, source in files.items()
        if target.startswith("/etc/grafana/provisioning/")
    }
    (provider,) = provisioned["dashboards"]["providers"]
    home = SERVICES["grafana"]["environment"]["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"]
    assert Path(home).parent == Path(provider["options"]["path"])
    assert files[home].samefile(ROOT / "dashboards/gfs-stream.json")

    (source,) = provisioned["datasources"]["datasources"]
    assert source["url"] == "http://prometheus:" + SERVICES["prometheus"]["ports"][0].split(":")[2]
    scraping = yaml.safe_load((DEPLOY / "prometheus.yml").read_text())["global"]
    assert source["jsonData"]["timeInterval"] == scraping["scrape_interval"]


def test_the_image_is_not_root_and_gets_all_that_the_wheel_needs():
    assert int(instruction("USER")[-1].partition(":")[0]) > 0
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    packages = project["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]
    needed = {"pyproject.toml", project["project"]["readme"]}
    needed |= {package.partition("/")[0] for package in packages}
    assert needed <= set(re.findall(r"^!(.*)", (ROOT / ".dockerignore").read_text(), re.MULTILINE))
