"""Builds the checker's apps in Go and Node.js, with or without their reader's check of the lease."""

import json
import shutil

from tests.support.command import ROOT, output, run

_GO_READER = ROOT / "clients/go/internal/table/table.go"
_NODE = ROOT / "clients/node"


def _without(source, check, instead):
    text = source.read_text()
    assert text.count(check) == 1, f"{source} has no line {check!r}"
    return text.replace(check, instead)


def _go(folder, *, checks_lease):
    changed = {}
    if not checks_lease:
        (folder / "table.go").write_text(
            _without(_GO_READER, "now < math.Float64frombits(t.lease.Load())", "now < math.Inf(1)")
        )
        changed[str(_GO_READER)] = str(folder / "table.go")
    (overlay := folder / "overlay.json").write_text(json.dumps({"Replace": changed}))
    build = ["go", "build", "-overlay", overlay, "-o", folder / "worker", "./cmd/worker"]
    output(run(*build, cwd=ROOT / "tests/go", seconds=250))  # The first build compiles gRPC.
    return [folder / "worker"]


def _node(folder, *, checks_lease):
    assert (_NODE / "dist").exists(), "run `make node` first"
    for part in ("dist", "test"):
        shutil.copytree(_NODE / part, folder / part)
    for part in ("node_modules", "package.json"):
        (folder / part).symlink_to(_NODE / part)
    if not checks_lease:
        reader = folder / "dist/table/table.js"
        reader.write_text(_without(reader, "if (!this.hasLease(time))", "if (false)"))
    return [shutil.which("node"), folder / "test/worker.js"]


BUILDERS = {"go": _go, "node": _node}
"""Each builds in an empty folder, and returns the command."""
