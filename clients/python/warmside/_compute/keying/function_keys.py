"""The keys and fingerprints of one memoized function's calls."""

import inspect
from collections.abc import Callable, Iterable, Sequence
from types import FunctionType
from typing import Any

from warmside._compute.fingerprints import Fingerprint
from warmside._compute.introspection import full_name
from warmside._compute.keying.calls import CallKeys, with_captured
from warmside._compute.keying.chosen import ChosenKeys
from warmside._compute.keying.definitions import layers_of
from warmside._compute.keying.function_state import FunctionState, FunctionStates
from warmside._compute.keying.source import source_of
from warmside._compute.keying.wrapped import WrappedCalls
from warmside.errors import InvalidArgument
from warmside.wire.limits import check_key


class FunctionKeys:
    def __init__(
        self,
        function: Callable[..., Any],
        namespace: str,
        *,
        name: str | None,
        version: int | str | None,
        ignore: Iterable[str],
        key: Callable[..., str] | None,
        codec: Any,
    ) -> None:
        self.signature = inspect.signature(function)
        self.name = check_key(name or _name_of(function, is_needed=key is None), "name")
        if not isinstance(version, int | str | None):
            raise InvalidArgument(f"a version is a whole number or text, and not a {type(version).__name__}")
        self.ignored = ignored = {ignore} if isinstance(ignore, str) else set(ignore)
        if unknown := ignored - self.signature.parameters.keys() - _variables_of(function):
            raise InvalidArgument(f"{self.name} has no parameter or variable {min(unknown)!r} to ignore")
        self._chosen = None if key is None else ChosenKeys(key, f"{name}:" if name else "", self.signature, ignored)
        self._wrapped = WrappedCalls(self.signature, ignored) if len(layers_of(function)) > 1 else None
        self._calls = CallKeys(self.name, self.signature, ignored, may_lack_arguments=bool(self._wrapped))
        self._states = FunctionStates(function, self.name, version, codec, ignored, namespace)
        self._is_method = next(iter(self.signature.parameters), "") in ("self", "cls")

    def of(self, args: Sequence[Any], kwargs: dict[str, Any]) -> tuple[str, Fingerprint, FunctionState]:
        spelling = self._wrapped and self._wrapped.details(args, kwargs)
        key, details = (self._chosen.of(args, kwargs), []) if self._chosen else self._calls.of(args, kwargs)
        state = self.state(args) if self._is_method else self._states.current(None)
        if state.captured and not self._chosen:
            key = with_captured(key, state.captured)
        if details or spelling:
            return key, state.fingerprint.including([details, spelling]), state
        return key, state.fingerprint, state

    def key(self, args: Sequence[Any], kwargs: dict[str, Any]) -> str:
        """It is known for some calls that are not cached, so that `invalidate` can remove their other spellings."""
        if self._chosen:
            return self._chosen.of(args, kwargs)
        (key, _), captured = self._calls.of(args, kwargs), self.state(args).captured
        return with_captured(key, captured) if captured else key

    def state(self, args: Sequence[Any]) -> FunctionState:
        if self._is_method and args:
            return self._states.current(args[0] if isinstance(args[0], type) else type(args[0]))
        return self._states.current(None)


def _variables_of(function: Any) -> set[str]:
    """This also reads the source, as soon as possible after it was imported."""
    layers = [layer for layer in layers_of(function) if type(layer) is FunctionType]
    captured = {name for layer in layers for name in layer.__code__.co_freevars}
    return captured | source_of(layers[-1]).globals if layers else captured


def _name_of(function: Callable[..., Any], *, is_needed: bool) -> str:
    if not getattr(function, "__qualname__", "<lambda>").endswith("<lambda>"):
        return full_name(function)
    if is_needed:
        raise InvalidArgument("this function has no name of its own to key on; pass name=")
    return "the function"
