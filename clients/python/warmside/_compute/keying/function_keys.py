"""The keys of one memoized function: from its name, its arguments and what it captures, or from `key=`."""

import inspect
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from warmside._compute.introspection import full_name
from warmside._compute.keying.calls import CallKeys, with_identity
from warmside._compute.keying.chosen import ChosenKeys
from warmside._compute.keying.identity import Identity, captured_names
from warmside.errors import InvalidArgument
from warmside.wire.limits import check_key


class FunctionKeys:
    def __init__(
        self,
        function: Callable[..., Any],
        namespace: str,
        *,
        name: str | None,
        version: int | str,
        ignore: Iterable[str],
        key: Callable[..., str] | None,
    ) -> None:
        self.signature = inspect.signature(function)
        self.name = check_key(name or _name_of(function, is_needed=key is None), "name")
        ignored = {ignore} if isinstance(ignore, str) else set(ignore)
        if unknown := ignored - self.signature.parameters.keys() - captured_names(function):
            raise InvalidArgument(f"{self.name} has no parameter or captured variable {min(unknown)!r} to ignore")
        self.of_arguments: Callable[[Sequence[Any], dict[str, Any]], str]
        if key is None:
            self.of_arguments = CallKeys(self.name, version, self.signature, ignored).of
        else:
            prefix = (f"{name}:" if name else "") + ("" if version == 1 else f"v{version}:")
            self.of_arguments = ChosenKeys(key, prefix, self.signature, ignored).of
        self.identity: Callable[[], str] = str if name or key else self._first_identity
        """The digest that says which function this is. It is empty if the name is enough."""
        self._subject = function, ignored, namespace

    def of(self, args: Sequence[Any], kwargs: dict[str, Any]) -> tuple[str, str]:
        """The call's key, and the identity that is a part of it."""
        key, identity = self.of_arguments(args, kwargs), self.identity()
        return with_identity(key, identity) if identity else key, identity

    def _first_identity(self) -> str:
        self.identity = Identity(*self._subject).digest
        return self.identity()


def _name_of(function: Callable[..., Any], *, is_needed: bool) -> str:
    if not getattr(function, "__qualname__", "<lambda>").endswith("<lambda>"):
        return full_name(function)
    if is_needed:
        raise InvalidArgument("this function has no name of its own to key on; pass name=")
    return "the function"
