"""Lets a server or a sidecar load its code while its dependencies are still starting."""

import json
import os
import sys
from importlib import import_module

VARIABLE = "_WARMSIDE_STANDBY"
"""The descriptor of a pipe, through which the rest of the settings will come as variables."""


def wait_for_settings(role: str) -> None:
    import_module("warmside_common.process.lifecycle")
    import_module(f"warmside_{role}.app")
    with open(int(os.environ.pop(VARIABLE))) as pipe:
        variables = pipe.read()
    if not variables:
        sys.exit()  # The parent has given up.
    os.environ.update(json.loads(variables))
