"""`make test-containers`: builds the image, and runs the Compose file's server and sidecars, and apps, as containers.

Redis, Postgres and Samba run outside them, under the names and ports that the Compose file uses.
"""

import ctypes
import os
import re
import shutil
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import yaml

from tests.containers.podman import GATEWAY, CannotRun, Podman, call
from tests.support import deployments
from tests.support.deployments import DEPLOY, SECRET
from tests.support.engines import Yard
from tests.support.fleet import sql
from tests.support.proxy import Proxy
from tests.support.samba import Samba
from tests.support.waiting import until
from warmside_cli.local.engines import Valkey

SERVICES = ("server", "sidecar-a", "sidecar-b")
_NEW_MOUNTS, _NEW_NETWORK = 0x20000, 0x40000000
_APP_USER = "20002:20002"


def main():
    try:
        with ExitStack() as stack:
            check_machine()
            podman = Podman(folder := Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="warmside-"))))
            call("mount", "-t", "tmpfs", "store", folder)  # On many other file systems, podman must copy each layer.
            stack.callback(call, "umount", "--lazy", folder)
            podman.make_base("docker.io/library/" + re.search(r"FROM (\S+)", (DEPLOY / "Dockerfile").read_text())[1])
            podman.build(DEPLOY / "Dockerfile")
            print("The image is built.")
            unshare(_NEW_NETWORK)
            podman.make_network(SERVICES, on_the_gateway=("redis", "postgres", "samba"))
            start_stores(Yard(stack))
            stack.callback(podman.remove_containers)
            try:
                start_fleet(podman)
                try_fleet(podman)
            except BaseException:
                print(*(f"--- {name}\n{podman.logs(name)}" for name in SERVICES), sep="\n")
                raise
    except CannotRun as cause:
        print(f"Skipped, because containers cannot run here: {cause}")


def check_machine():
    if missing := [name for name in ("podman", "runc", "debootstrap", "ip", "smbd") if not shutil.which(name)]:
        raise CannotRun(f"{', '.join(missing)} must be installed")
    if os.geteuid():
        raise CannotRun("it needs root")
    unshare(_NEW_MOUNTS)
    if call("mount", "--make-rprivate", "/", check=False).returncode:
        raise CannotRun("nothing can be mounted")


def unshare(kind):
    if ctypes.CDLL(None, use_errno=True).unshare(kind):
        raise CannotRun(f"no namespace can be made: {os.strerror(ctypes.get_errno())}")


def start_stores(yard):
    valkey, postgres, share = Valkey(yard.folder() / "valkey"), yard.postgres(), yard.folder()
    valkey.password = SECRET
    valkey.start()
    yard.stack.callback(valkey.child.kill)
    for statement in ("CREATE DATABASE warmside", f"ALTER ROLE warmside PASSWORD '{SECRET}'"):
        sql(postgres.url(), statement)
    (share / "film.mp4").write_text("a film")
    (users := yard.folder() / "users").write_text("root = media\n")
    samba = Samba(yard.folder() / "samba", share, password=SECRET, username_map=users).start()
    yard.stack.callback(samba.stop)
    for engine, port in ((valkey, 6379), (postgres, 5432), (samba, 445)):
        yard.stack.callback(Proxy(engine.port, recording=False, listen=(GATEWAY, port)).close)


def start_fleet(podman):
    compose = deployments.compose_file()
    for name, definition in compose["volumes"].items():
        podman.make_volume(name, definition)
    for name in SERVICES:
        podman.start(name, compose["services"][name])
    until(lambda: all(map(podman.is_healthy, SERVICES)), 90)
    print("The server and both sidecars pass their health checks.")

    # The comment at the top of the Compose file says how an app joins.
    advice = "\n".join(re.findall(r"^#   (.*)", (DEPLOY / "compose/compose.yaml").read_text(), re.MULTILINE))
    app = {"user": _APP_USER, "entrypoint": "sleep", "command": ["600"], "read_only": True, "cap_drop": ["ALL"]}
    for host in "ab":
        podman.start(f"app-{host}", app | yaml.safe_load(advice.replace("run-a", f"run-{host}")))
    podman.start("stranger", app | yaml.safe_load(advice) | {"group_add": []})


def try_fleet(podman):
    def python(app, code, **options):
        return podman("exec", app, "python", "-c", f"import warmside; cache = warmside.Client(); {code}", **options)

    def read(app):
        code = "cache.get('k'); entry = cache.get_entry('k'); print(entry.value, entry.source)"
        return python(app, code, check=False).stdout.split()

    python("app-a", "cache.set('k', 'first')")
    assert read("app-b") == ["first", "memory"]
    # A frozen sidecar answers no call, so this hit can only come from the shared table.
    hit_while_frozen = "import sys; cache.get('k'); print(flush=True); sys.stdin.readline(); print(cache.get('k'))"
    assert (
        podman.while_frozen("sidecar-b", "app-b", f"import warmside; cache = warmside.Client(); {hit_while_frozen}")
        == "first"
    )
    assert python("stranger", "cache.get('k')", check=False).returncode
    print("An app under another user has a hit in shared memory, and one outside the group is refused.")

    python("app-a", "cache.set('k', 'second')")
    assert read("app-b") == ["second", "memory"]
    print("A write on one host invalidates the copy on the other.")

    assert (
        python("app-b", "cache.files.warm('film.mp4'); print(cache.files.open('film.mp4').read())").stdout
        == "b'a film'\n"
    )
    podman("restart", "sidecar-b")
    python("app-a", "cache.set('k', 'third')")
    until(lambda: podman.is_healthy("sidecar-b"), 60)
    assert read("app-b") == ["third", "memory"]
    assert python("app-b", "print(cache.files.stat('film.mp4').source)").stdout == "disk\n"
    print("After a sidecar's restart, its app has hits again, and its SSD still has the film.")

    assert "Nothing needs fixing" in podman("exec", "server", "warmside", "doctor").stdout
    assert not [name for name in SERVICES if "Traceback" in podman.logs(name)]


if __name__ == "__main__":
    sys.stdout.reconfigure(line_buffering=True)
    main()
