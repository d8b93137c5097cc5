"""How a command gets its client."""

import functools
import signal
from collections.abc import Callable
from inspect import Parameter, signature
from typing import Annotated, Any

from warmside import Client
from warmside.wire.limits import DEFAULT_NAMESPACE
from warmside_cli.console.options import declare_flags, setting
from warmside_cli.console.units import optional_duration

_Address = Annotated[
    str | None, setting("--address", "WHERE", "A run folder, or a server's HOST:PORT. Default: that of `up`.", "-a")
]
_Namespace = Annotated[str, setting("--namespace", "NAME", "The namespace.", "-n")]
_Timeout = Annotated[
    str | None, setting("--timeout", "TIME", "The deadline of each call. Default: 10s, or 35s for files.")
]
_Command = Callable[..., None]


def connected(namespace: str | None = DEFAULT_NAMESPACE) -> Callable[[_Command], _Command]:
    """Gives a command a client as its first argument, and the options that it is made from.

    `namespace` is the default of --namespace, or None for a command that has none.
    """
    options = [] if namespace is None else [_option("namespace", _Namespace, namespace)]
    options += [_option("address", _Address, None), _option("timeout", _Timeout, None)]

    def decorate(command: _Command) -> _Command:
        @functools.wraps(command)
        def run(address: str | None, timeout: str | None, namespace: str = DEFAULT_NAMESPACE, **arguments: Any) -> None:
            if hasattr(signal, "SIGPIPE"):  # End quietly before `| head`, as other commands do.
                signal.signal(signal.SIGPIPE, signal.SIG_DFL)
            cache = Client(address, namespace, timeout=optional_duration(timeout, "--timeout"))
            cache._connection.expects_start &= timeout is not None  # A person who has started none is told at once.
            command(cache, **arguments)

        _, *own = signature(command).parameters.values()
        declare_flags(run, [*own, *options])
        return run

    return decorate


def _option(name: str, annotation: object, default: object) -> Parameter:
    return Parameter(name, Parameter.KEYWORD_ONLY, default=default, annotation=annotation)
