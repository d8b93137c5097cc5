"""What the fork server imports, so that its forks need not. The product loads some of it only when it is used."""

import importlib

from warmside_cli import main
from warmside_cli.daemons import importing

_MODULES = [
    "warmside._compute.memoize",
    "warmside._sync.client",
    "warmside._sync.computations",
    "warmside._sync.files",
    "warmside._sync.idempotency",
    "warmside._sync.locks",
    "warmside_common.process.lifecycle",
    "warmside_server.app",
    "warmside_server.doctor",
    "warmside_sidecar.app",
    "warmside_sidecar.doctor",
]

with importing.quickly():
    for name in _MODULES:
        importlib.import_module(name)
    main.build_app()  # It imports every command.
