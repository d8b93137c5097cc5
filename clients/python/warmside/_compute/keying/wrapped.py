"""Calls that go through a wrapper, which may add, move or fill in arguments before the function gets them.

The key goes by the function's own parameters, so that `invalidate` finds a call however it is spelt. But nothing says
that the wrapper passes the call on unchanged, so the fingerprint also has what the wrapper itself is given.
"""

import inspect
from collections.abc import Collection, Sequence
from typing import Any

from warmside._compute.keying.arguments import ArgumentForms
from warmside._compute.keying.forms import Unkeyable, digest_of
from warmside.errors import InvalidArgument


class WrappedCalls:
    def __init__(self, signature: inspect.Signature, ignored: Collection[str]) -> None:
        self._signature = signature
        self._ignored = set(ignored) - {"self", "cls"}
        self._positional = [each for each in signature.parameters.values() if each.kind <= each.VAR_POSITIONAL]

    def details(self, args: Sequence[Any], kwargs: dict[str, Any]) -> list[Any]:
        """How the call is spelt, and each ignored argument that may really be meant for another parameter."""
        try:
            self._signature.bind_partial(*args, **kwargs)
        except TypeError as error:
            raise Unkeyable(f"the call does not fit the function under the decorator: {error}") from None
        details: list[Any] = [len(args), sorted(kwargs)]
        if self._has_room_for_more(len(args), kwargs):
            for parameter, value in zip(self._positional, args, strict=False):
                if parameter.name in self._ignored:
                    details.append(_exactly(value, parameter.name))
        return details

    def _has_room_for_more(self, count: int, kwargs: dict[str, Any]) -> bool:
        """Whether the wrapper could put one more argument before the positional ones."""
        following = next(iter(self._positional[count:]), None)
        is_variadic = any(each.kind is each.VAR_POSITIONAL for each in self._positional)
        return following.name not in kwargs if following else is_variadic


def _exactly(value: Any, name: str) -> list[Any]:
    forms = ArgumentForms()
    try:
        return [digest_of(forms.of(value, name)), forms.details]
    except InvalidArgument:
        raise Unkeyable(
            f"a decorator may move arguments, so {name} can be ignored only if it is passed by name; "
            "or put memoize below that decorator"
        ) from None
