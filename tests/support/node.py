"""A Node.js process with a client, which runs the code that a test gives it."""

import json
import subprocess

from tests.support.command import ROOT

FOLDER = ROOT / "clients/node"


class Node:
    def __init__(self, stack, address, namespace, prefix=()):
        command = [*prefix, "env", f"WARMSIDE_ADDRESS={address}", "node", FOLDER / "test/agent.js", namespace]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self.process = stack.enter_context(subprocess.Popen(command, **pipes))
        stack.callback(self.process.kill)

    def outcome(self, code, given=None):
        print(json.dumps({"code": code, "given": given}), file=self.process.stdin, flush=True)
        return json.loads(self.process.stdout.readline())

    def __call__(self, code, given=None):
        outcome = self.outcome(code, given)
        assert "error" not in outcome, outcome["error"]
        return outcome.get("value", "undefined")

    def error(self, code, given=None):
        return self.outcome(code, given)["error"]
