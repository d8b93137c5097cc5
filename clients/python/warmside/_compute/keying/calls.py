"""The keys of memoized calls. `call_key` defines them, and `CallKeys` makes the same keys faster."""

import hashlib
import inspect
from collections.abc import Collection, Mapping, Sequence
from json.encoder import encode_basestring
from typing import Any, NamedTuple

from warmside._compute.keying.arguments import form_of
from warmside.wire.canonical import MAX_EXACT_INTEGER, canonical_json

_MAX_SHAPES = 64
_VARIADIC = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)


def call_key(function: str, arguments: Mapping[str, Any], version: int | str) -> str:
    forms = {name: form_of(value, name) for name, value in arguments.items()}
    document = canonical_json({"function": function, "version": version, "arguments": forms})
    return f"{function}:{hashlib.sha256(document).hexdigest()}"


def with_identity(key: str, identity: str) -> str:
    """The key for a function whose name does not say which function it is."""
    name, _, digest = key.rpartition(":")
    return f"{name}:{hashlib.sha256(f'{digest}:{identity}'.encode()).hexdigest()}"


class _Template(NamedTuple):
    """The canonical JSON of all calls that pass the same parameters in the same way, with a gap for each value."""

    text: str
    gaps: list[tuple[str, int]]
    """Each one's parameter, and its place among the positional arguments, the named ones, and the defaults."""


class CallKeys:
    def __init__(self, name: str, version: int | str, signature: inspect.Signature, ignored: Collection[str]) -> None:
        self._name = name
        self._version = version
        self._signature = signature
        self._keyed = [name for name in signature.parameters if name not in ignored]
        self._defaults = [parameter.default for parameter in signature.parameters.values()]
        self._is_variadic = any(parameter.kind in _VARIADIC for parameter in signature.parameters.values())
        self._templates: dict[tuple[object, ...], _Template] = {}

    def of(self, args: Sequence[Any], kwargs: dict[str, Any]) -> str:
        shape = len(args), *kwargs
        if template := self._templates.get(shape):
            values, texts = (*args, *kwargs.values(), *self._defaults), []
            for name, place in template.gaps:
                value = values[place]
                if type(value) is str and value.isascii():
                    texts.append(encode_basestring(value))
                elif type(value) is int and abs(value) <= MAX_EXACT_INTEGER:
                    texts.append(str(value))
                else:
                    texts.append(canonical_json(form_of(value, name)).decode())
            return f"{self._name}:{hashlib.sha256((template.text % tuple(texts)).encode()).hexdigest()}"
        call = self._signature.bind(*args, **kwargs)
        call.apply_defaults()
        key = call_key(self._name, {name: call.arguments[name] for name in self._keyed}, self._version)
        if not self._is_variadic and len(self._templates) < _MAX_SHAPES:
            self._templates[shape] = self._template(len(args), list(kwargs))
        return key

    def _template(self, positional: int, named: list[str]) -> _Template:
        parameters = list(self._signature.parameters)
        sources = [*parameters[:positional], *named, *parameters]
        names = sorted(self._keyed, key=lambda name: name.encode("utf-16be"))
        members = ",".join(f'"{name}":%s' for name in names)
        rest = canonical_json({"function": self._name, "version": self._version}).decode().replace("%", "%%")
        return _Template(f'{{"arguments":{{{members}}},{rest[1:]}', [(name, sources.index(name)) for name in names])
