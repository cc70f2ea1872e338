import re
from importlib.metadata import version

import kubernetes_validate
import pytest
import yaml

from tests.support.grid import write_grid
from tests.support.prometheus import Prometheus


@pytest.fixture
def manifests(deploy):
    """As the manual's `sed` makes them, for the network that the example ACL knows."""
    text = (deploy / "kubernetes/network.yaml").read_text()
    return list(yaml.safe_load_all(text.replace("example", "default")))


def test_they_follow_the_strict_schema(manifests):
    newest = version("kubernetes-validate").rpartition(".")[0]
    kinds = [manifest["kind"] for manifest in manifests]
    assert kinds == ["Deployment", "Service", "PersistentVolumeClaim"]
    for manifest in manifests:
        kubernetes_validate.validate(manifest, newest, strict=True)
    manifests[0]["spec"]["replica"] = 1
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(manifests[0], newest, strict=True)


def test_a_network_never_has_two_daemons(manifests):
    deployment, service, _ = (manifest["spec"] for manifest in manifests)
    assert (deployment["replicas"], deployment["strategy"]["type"]) == (1, "Recreate")
    labels = deployment["template"]["metadata"]["labels"]
    assert service["selector"] == deployment["selector"]["matchLabels"] == labels
    assert "default" in labels.values()


@pytest.mark.slow
def test_the_container_runs_and_its_probes_mean_what_they_should(manifests, machine, site_broker):
    pod = manifests[0]["spec"]["template"]["spec"]
    (container,) = pod["containers"]
    folders = {mount["name"]: mount["mountPath"] for mount in container["volumeMounts"]}
    assert folders.keys() == {volume["name"] for volume in pod["volumes"]}
    write_grid(machine.path(folders["graph"] + "/nodes.csv"))
    machine.path(folders["broker"] + "/password").write_text("gfs-stream-secret\n")
    machine.start("gfs-stream", *container["args"])
    ports = {port["name"]: port["containerPort"] for port in container["ports"]}

    def passes(kind):
        probe = container[f"{kind}Probe"]["httpGet"]
        return machine.get(ports[probe["port"]], probe["path"])[0] == 200

    machine.wait(lambda: passes("startup") and passes("readiness"), "the probes")
    assert list(machine.path(folders["cache"]).iterdir())
    assert machine.path(folders["state"] + "/readings.sqlite").exists()
    claim = {"claimName": manifests[2]["metadata"]["name"]}
    assert {"name": "state", "persistentVolumeClaim": claim} in pod["volumes"]
    site_broker.terminate()
    machine.wait(lambda: not passes("readiness"), "the broker to be missed")
    assert passes("liveness")


def test_the_scrape_job_keeps_our_pods_and_names_them(
    manifests, deploy, tmp_path, broker, start_daemon, request
):
    """A fixed list stands in for discovery, with the labels that it would give."""
    (job,) = yaml.safe_load((deploy / "kubernetes/prometheus-job.yml").read_text())[
        "scrape_configs"
    ]
    assert job.pop("kubernetes_sd_configs") == [{"role": "pod"}]
    write_grid(tmp_path / "nodes.csv")
    daemon = start_daemon(broker, "--graph", tmp_path / "nodes.csv", "--budget", 8)
    pod = manifests[0]["spec"]["template"]
    ours = {
        "__meta_kubernetes_pod_label_" + re.sub(r"\W", "_", name): value
        for name, value in pod["metadata"]["labels"].items()
    }
    port = pod["spec"]["containers"][0]["ports"][0]["name"]
    common = {
        "__meta_kubernetes_namespace": "sites",
        "__meta_kubernetes_pod_container_port_name": port,
    }
    pods = [
        {"targets": [f"127.0.0.1:{daemon.port}"], "labels": common | labels}
        for labels in (ours, {})
    ]
    prometheus = Prometheus(tmp_path, static_configs=pods, **job)
    request.addfinalizer(prometheus.kill)
    prometheus.wait_ready()
    ((labels, _),) = prometheus.wait_for("gfs_ready")
    assert (labels["job"], labels["instance"]) == ("gfs-stream", "sites/default")
    assert len(prometheus.api("targets")["activeTargets"]) == 1
