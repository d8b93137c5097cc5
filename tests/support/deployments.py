"""The Warmside processes that the files in deploy/ describe."""

import re
import shlex
from dataclasses import dataclass, field

import yaml

from tests.support.command import ROOT, SCRIPTS, output, run

DEPLOY = ROOT / "deploy"
SECRET = "0123456789abcdef0123"
_POD = {"status.podIP": "10.1.2.3", "spec.nodeName": "node-1", "metadata.name": "app-1"}


@dataclass
class Process:
    arguments: list
    variables: dict
    probes: list = field(default_factory=list)
    """Each is a port and a path."""
    mounts: list | None = None


def image_variables():
    line = re.search(r"^ENV (.*)", (DEPLOY / "Dockerfile").read_text().replace("\\\n", ""), re.MULTILINE)[1]
    return dict(pair.split("=") for pair in line.split() if pair.startswith("WARMSIDE_"))


def example_variables():
    return dict(re.findall(r"^(\w+)=(.*)", (DEPLOY / "compose/.env.example").read_text(), re.MULTILINE))


def compose_file():
    given = example_variables()
    text = (DEPLOY / "compose/compose.yaml").read_text()
    assert set(re.findall(r"(?<!\$)\$\{(\w+)", text)) == set(given)
    filled = re.sub(r"\$\$|\$\{(\w+)[^}]*\}", lambda found: (given[found[1]] or SECRET) if found[1] else "$", text)
    return yaml.safe_load(filled)


def compose_services():
    return compose_file()["services"]


def compose():
    for service in compose_services().values():
        if service.get("command") in (["server"], ["sidecar"]):
            probes = re.findall(r":(\d+)(/\w+)", service["healthcheck"]["test"][-1])
            mounts = [volume.split(":")[1] for volume in service.get("volumes", ())]
            yield Process(service["command"], image_variables() | service["environment"], probes, mounts)


def kustomized(overlay):
    return output(run(SCRIPTS / "kubectl", "kustomize", DEPLOY / "kubernetes" / overlay))


def kubernetes(overlay):
    resources = list(yaml.safe_load_all(kustomized(overlay)))
    maps = {each["metadata"]["name"]: each["data"] for each in resources if each["kind"] == "ConfigMap"}
    for pod in (each["spec"]["template"]["spec"] for each in resources if each["kind"] in ("Deployment", "DaemonSet")):
        for container in (*pod.get("initContainers", ()), *pod["containers"]):
            assert container["resources"]["limits"]["memory"]
            if "command" in container:
                continue
            variables = image_variables()
            for source in container.get("envFrom", ()):
                variables |= maps[source["configMapRef"]["name"]]
            for each in container["env"]:
                value = each.get("value") or _POD[each["valueFrom"]["fieldRef"]["fieldPath"]]
                variables[each["name"]] = re.sub(r"\$\((\w+)\)", r"{\1}", value).format_map(variables)
            ports = {port["name"]: port["containerPort"] for port in container.get("ports", ())}
            calls = [probe["httpGet"] for name, probe in container.items() if name.endswith("Probe")]
            probes = [(ports[call["port"]], call["path"]) for call in calls]
            yield Process(
                container["args"], variables, probes, [each["mountPath"] for each in container["volumeMounts"]]
            )


def systemd():
    for unit in sorted((DEPLOY / "systemd").glob("*.service")):
        yield Process(shlex.split(re.search(r"^ExecStart=(.*)", unit.read_text(), re.MULTILINE)[1])[1:], {})
