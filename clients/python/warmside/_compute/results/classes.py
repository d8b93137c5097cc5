"""The classes that a snapshot may name. Nothing is imported for them.

They are the pydantic models and the subclasses of `str` that the process has loaded, the classes in the caller's
annotation and arguments, and the classes of all their fields.
"""

import dataclasses
import functools
import typing
import zlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

from warmside._compute.introspection import find_by_name, is_model
from warmside._compute.results.annotations import is_alias, parts_of
from warmside.errors import InvalidArgument


class Classes:
    def __init__(self, annotation: Any, passed: Sequence[type]) -> None:
        self.annotation = "" if annotation is Any else fingerprint(annotation)
        self._roots = [*parts_of(annotation), *passed]
        self._found: dict[tuple[str, ...], Any] = {}

    def find(self, name: tuple[str, ...]) -> Any:
        """The class with this `name_of`."""
        if name not in self._found:
            if (found := self._search_generic(name) if len(name) > 2 else self._search(name)) is None:
                return self.find(name[:2])  # pydantic treats `Parsed` as equal to any `Parsed[T]`.
            self._found[name] = found
        return self._found[name]

    def _search_generic(self, name: tuple[str, ...]) -> Any:
        origin = self.find(name[:2])
        if found := next((kind for kind in (*self._roots, *origin.__subclasses__()) if _has_name(kind, name)), None):
            return found
        # An SDK makes `Parsed[T]` in its first call, which a hit skips.
        variables = tuple(find_by_name(*argument.partition(":")[::2]) for argument in name[2:])
        return (
            origin[variables]
            if is_model(origin) and all(isinstance(each, typing.TypeVar) for each in variables)
            else None
        )

    def _search(self, name: tuple[str, ...]) -> Any:
        if found := next((kind for kind in self._roots if _has_name(kind, name)), None):
            return found
        if is_model(found := find_by_name(*name)) or (isinstance(found, type) and issubclass(found, str)):
            return found
        if found := next(
            (kind for kind in _reachable([*self._roots, *self._found.values()]) if _has_name(kind, name)), None
        ):
            return found
        raise InvalidArgument(f"the class {name[1]} is not in the return annotation; add it there, or pass codec=")


def name_of(kind: type) -> tuple[str, ...]:
    generic = getattr(kind, "__pydantic_generic_metadata__", None)
    if generic and generic["origin"]:
        arguments = (
            f"{each.__module__}:{each.__name__}" if isinstance(each, typing.TypeVar) else repr(each)
            for each in generic["args"]
        )
        return *name_of(generic["origin"]), *arguments
    return kind.__module__.replace("__mp_main__", "__main__"), kind.__qualname__


def fingerprint(annotation: Any) -> str:
    """It changes if the annotation names other classes."""
    names = sorted({part.__name__ for part in parts_of(annotation)})
    return f"{zlib.crc32(' '.join(names).encode()):x}"


@functools.lru_cache(maxsize=4096)
def fingerprints_of_fields(kind: Any) -> dict[str, str]:
    generic = getattr(kind, "__pydantic_generic_metadata__", None)
    return {name: fingerprint(hint) for name, hint in _types_of_fields((generic and generic["origin"]) or kind).items()}


def _types_of_fields(kind: Any) -> dict[str, Any]:
    if is_model(kind):
        return {name: field.annotation for name, field in kind.model_fields.items()}
    hints = {}
    with suppress(Exception):
        hints = typing.get_type_hints(kind)
    if dataclasses.is_dataclass(kind):
        return {field.name: hints.get(field.name, Any) for field in dataclasses.fields(kind)}
    return {
        name: hints.get(name, Any) for name in getattr(kind, "_fields", hints if hasattr(kind, "__total__") else ())
    }


def _has_name(kind: Any, name: tuple[str, ...]) -> bool:
    return isinstance(kind, type) and name_of(kind) == name


def _reachable(roots: list[Any]) -> Iterator[Any]:
    seen = set(roots)
    while roots:
        yield (kind := roots.pop())
        hints = (
            [kind.__value__] if is_alias(kind) else _types_of_fields(kind).values() if isinstance(kind, type) else []
        )
        new = {part for hint in hints for part in parts_of(hint)} - seen
        seen |= new
        roots += new
