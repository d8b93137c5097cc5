"""The module name under which the first release loaded the fixtures, as in `pytest -p warmside_cli.pytest_plugin`."""

from warmside.testing import Stack
from warmside_cli.local.pytest_plugin import _warmside_stacks, warmside_cache, warmside_shared_stack, warmside_stack

__all__ = ["Stack", "_warmside_stacks", "warmside_cache", "warmside_shared_stack", "warmside_stack"]
