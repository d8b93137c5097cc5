"""`memoize(key=...)`: passes a call's arguments to the function that chooses its key."""

import inspect
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from typing import Any

from warmside.errors import InvalidArgument
from warmside.wire.limits import check_key


class ChosenKeys:
    def __init__(
        self, choose: Callable[..., str], prefix: str, signature: inspect.Signature, ignored: Collection[str]
    ) -> None:
        if not callable(choose):
            raise InvalidArgument("key is a function that takes the call's arguments, and returns text")
        self._choose = choose
        self._prefix = prefix
        self._signature = signature
        self._passed, self._by_name = _how_to_call(choose, signature, ignored)

    def of(self, args: Sequence[Any], kwargs: dict[str, Any]) -> str:
        call = self._signature.bind(*args, **kwargs)
        call.apply_defaults()
        args, kwargs = _arguments(self._passed, call.arguments, self._by_name)
        return check_key(self._prefix + check_key(self._choose(*args, **kwargs), "key that key= returns"))


def _how_to_call(
    choose: Callable[..., str], signature: inspect.Signature, ignored: Collection[str]
) -> tuple[list[inspect.Parameter], bool]:
    """The parameters to pass, and whether by name. It must take them all, or calls that differ would share a key."""
    everything = list(signature.parameters.values())
    kept = [parameter for parameter in everything if parameter.name not in ignored]
    try:
        wanted = inspect.signature(choose)
    except ValueError:  # A built-in, such as `str`.
        return kept, False
    samples: dict[str, Any] = {p.name: {} if p.kind is p.VAR_KEYWORD else () for p in everything}
    for passed in (kept, everything):
        has_their_names = all(p.name in wanted.parameters and p.kind is not p.VAR_POSITIONAL for p in passed)
        for by_name in (True, False) if has_their_names else (False,):
            with suppress(TypeError):
                args, kwargs = _arguments(passed, samples, by_name)
                bound = wanted.bind(*args, **kwargs).arguments
                # By position, an argument must not land in a parameter that is named like another.
                if by_name or all(
                    p.name == name or p.name not in wanted.parameters for p, name in zip(passed, bound, strict=False)
                ):
                    return passed, by_name
    raise InvalidArgument(
        f"key= must take the arguments ({', '.join(p.name for p in kept)}), "
        f"but it takes ({', '.join(wanted.parameters)}); only those that never affect the result may go in ignore="
    )


def _arguments(passed: list[inspect.Parameter], values: Any, by_name: bool) -> tuple[list[Any], dict[str, Any]]:
    args: list[Any] = []
    kwargs: dict[str, Any] = {}
    for parameter in passed:
        value = values[parameter.name]
        if parameter.kind is parameter.VAR_POSITIONAL:
            args += value
        elif parameter.kind is parameter.VAR_KEYWORD:
            kwargs |= value
        elif by_name or parameter.kind is parameter.KEYWORD_ONLY:
            kwargs[parameter.name] = value
        else:
            args.append(value)
    return args, kwargs
