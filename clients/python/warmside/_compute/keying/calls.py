"""The keys of memoized calls. `keys.for_call` defines them, and `CallKeys` makes the same keys faster."""

import hashlib
import inspect
from collections.abc import Collection, Sequence
from json.encoder import encode_basestring
from typing import Any

from warmside._compute.keying.arguments import ArgumentForms
from warmside.wire.canonical import canonical_json
from warmside.wire.limits import MAX_EXACT_INTEGER

_MAX_SPELLINGS = 64
_MIN_EXACT_INTEGER = -MAX_EXACT_INTEGER
_VARIADIC = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)


def with_captured(key: str, digest_of_captured: str) -> str:
    name, _, digest = key.rpartition(":")
    return f"{name}:{hashlib.sha256(f'{digest}:{digest_of_captured}'.encode()).hexdigest()}"


class CallKeys:
    def __init__(
        self, name: str, signature: inspect.Signature, ignored: Collection[str], *, may_lack_arguments: bool = False
    ) -> None:
        """An argument that is lacking, because a wrapper supplies it, counts as the class `Parameter.empty`."""
        self._name = name
        self._signature = signature
        self._bind_arguments = signature.bind_partial if may_lack_arguments else signature.bind
        self._keyed = sorted(signature.parameters.keys() - set(ignored), key=lambda name: name.encode("utf-16be"))
        self._defaults = tuple(parameter.default for parameter in signature.parameters.values())
        self._is_variadic = any(parameter.kind in _VARIADIC for parameter in signature.parameters.values())
        members = ",".join(f'"{name}":%s' for name in self._keyed)
        rest = canonical_json({"function": name, "version": 1}).decode().replace("%", "%%")
        self._template = f'{{"arguments":{{{members}}},{rest[1:]}'
        """The canonical JSON of every call, with a gap for each value."""
        self._places: dict[object, list[tuple[str, int]]] = {}
        """By the way in which a call passes its arguments: each keyed parameter, with its place among the positional
        arguments, the named ones and the defaults."""

    def of(self, args: Sequence[Any], kwargs: dict[str, Any]) -> tuple[str, list[Any]]:
        """The key, and the details that it leaves out. Plain text and small integers have none."""
        if (places := self._places.get((len(args), *kwargs) if kwargs else len(args))) is None:
            values, places = self._bind(args, kwargs)
        else:
            values = [*args, *kwargs.values(), *self._defaults] if kwargs else [*args, *self._defaults]
        texts: tuple[str | int, ...] = ()
        details = []
        for name, place in places:
            value = values[place]
            if type(value) is str and value.isascii():
                texts += (encode_basestring(value),)
            elif type(value) is int and _MIN_EXACT_INTEGER <= value <= MAX_EXACT_INTEGER:
                texts += (value,)
            else:
                forms = ArgumentForms()
                texts += (canonical_json(forms.of(value, name)).decode(),)
                if forms.details:
                    details.append((name, forms.details))
        return f"{self._name}:{hashlib.sha256((self._template % texts).encode()).hexdigest()}", details

    def _bind(self, args: Sequence[Any], kwargs: dict[str, Any]) -> tuple[list[Any], list[tuple[str, int]]]:
        call = self._bind_arguments(*args, **kwargs)
        call.apply_defaults()
        parameters = list(self._signature.parameters)
        if not self._is_variadic and len(self._places) < _MAX_SPELLINGS:
            sources = [*parameters[: len(args)], *kwargs, *parameters]
            spelling = (len(args), *kwargs) if kwargs else len(args)
            self._places[spelling] = [(name, sources.index(name)) for name in self._keyed]
        values = [call.arguments.get(name, inspect.Parameter.empty) for name in self._keyed]
        return values, [(name, at) for at, name in enumerate(self._keyed)]
