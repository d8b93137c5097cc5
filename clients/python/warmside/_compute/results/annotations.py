"""The type that a call returns, from its function's annotations."""

import collections.abc as abc
import functools
import importlib
import inspect
import types
import typing
import weakref
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, get_args, get_origin

from warmside.errors import InvalidArgument

_SELF = typing.TypeVar("_SELF")
"""Takes the place of `Self`, so that it is filled in like any variable."""

_return_types: "weakref.WeakKeyDictionary[object, ReturnType]" = weakref.WeakKeyDictionary()


class ReturnType:
    """A return annotation, which may depend on the arguments, as in `type[T] -> T` and `Self`."""

    def __init__(self, function: Any) -> None:
        annotation = (
            function if isinstance(function, type) else _resolve(_annotations_of(function).get("return", Any), function)
        )
        if get_origin(annotation) in (abc.Awaitable, abc.Coroutine):
            annotation = get_args(annotation)[-1]
        self.annotation = annotation
        self._sources: dict[Any, tuple[str, bool]] = {}
        """For each variable, the parameter that decides it, and whether its argument is the class itself."""
        if variables := {part for part in parts_of(annotation) if isinstance(part, typing.TypeVar)}:
            self._signature = inspect.signature(function)
            self._find_sources(variables, function)
        self.is_generic = bool(self._sources)

    def of_call(self, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        if not self.is_generic:
            return self.annotation
        call = self._signature.bind_partial(*args, **kwargs)
        call.apply_defaults()
        chosen = {}
        for variable, (name, is_class) in self._sources.items():
            argument = call.arguments.get(name)
            is_class |= variable is _SELF and isinstance(argument, type)
            chosen[variable] = (argument or Any) if is_class else type(argument)
        with suppress(TypeError):  # The argument is not a type after all.
            return filled_in(self.annotation, chosen)
        return Any

    def _find_sources(self, variables: set[Any], function: Any) -> None:
        if _SELF in variables and self._signature.parameters:
            self._sources[_SELF] = next(iter(self._signature.parameters)), False
        for name, parameter in self._signature.parameters.items():
            hint = _resolve(parameter.annotation, function)
            if isinstance(hint, typing.TypeVar) and hint in variables:
                self._sources.setdefault(hint, (name, False))
            for option in get_args(hint) if _is_union(hint) else [hint]:
                if get_origin(option) is type and (variable := next(iter(get_args(option)), None)) in variables:
                    self._sources[variable] = name, True


def return_type(function: Any) -> Any:
    """The type that a function without arguments returns, or Any."""
    if not callable(function):
        raise InvalidArgument(f"pass the function itself, and not a {type(function).__name__}")
    args: tuple[Any, ...] = ()
    kwargs: dict[str, Any] = {}
    while isinstance(function, functools.partial):
        args, kwargs, function = function.args + args, function.keywords | kwargs, function.func
    if inspect.ismethod(function):
        args, function = (function.__self__, *args), function.__func__
    annotation = function if isinstance(function, type) else _annotations_of(function).get("return", Any)
    if annotation is Any or (type(annotation) is type and not get_args(annotation)):
        return annotation
    if function not in _return_types:
        _return_types[function] = ReturnType(function)
    return _return_types[function].of_call(args, kwargs)


def filled_in(hint: Any, variables: dict[Any, Any]) -> Any:
    if isinstance(hint, typing.TypeVar):
        return variables.get(hint, Any)
    generic = getattr(hint, "__pydantic_generic_metadata__", None)
    unknowns = generic["parameters"] if generic else getattr(hint, "__parameters__", ()) if get_origin(hint) else ()
    return hint[tuple(variables.get(unknown, Any) for unknown in unknowns)] if unknowns else hint


def parts_of(hint: Any) -> Iterator[Any]:
    """The classes and the variables that an annotation names."""
    if generic := getattr(hint, "__pydantic_generic_metadata__", None):
        yield hint
        inner = [generic["origin"], *(generic["args"] or generic["parameters"])]
    elif get_origin(hint) is typing.Annotated:
        inner = [get_args(hint)[0]]
    elif get_origin(hint) is typing.Literal:
        inner = list(map(type, get_args(hint)))
    elif get_origin(hint):
        inner = [None if _is_union(hint) else get_origin(hint), *get_args(hint)]
    else:
        inner = [getattr(hint, "__supertype__", None)]
        if hint is not Any and (isinstance(hint, (type, typing.TypeVar)) or is_alias(hint)):
            yield hint
    for part in filter(None, inner):
        yield from parts_of(part)


def is_alias(hint: Any) -> bool:
    return type(hint).__name__ == "TypeAliasType"


def _is_union(hint: Any) -> bool:
    return get_origin(hint) in (typing.Union, types.UnionType)


def _annotations_of(function: Any) -> dict[str, Any]:
    try:
        return getattr(function, "__annotations__", {})
    except NameError:  # From Python 3.14 on, they are evaluated only now.
        annotationlib = importlib.import_module("annotationlib")
        return dict(annotationlib.get_annotations(function, format=annotationlib.Format.STRING))


def _resolve(annotation: Any, function: Any) -> Any:
    """Resolve a single annotation, because another may name a type that is not imported at run time."""
    function = inspect.unwrap(function)
    with suppress(NameError, AttributeError, TypeError, ValueError):
        names = {variable.__name__: variable for variable in getattr(function, "__type_params__", ())}
        for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # It has no value yet.
                names[name] = cell.cell_contents
        holder = types.SimpleNamespace(__annotations__={"return": annotation})
        return _without_self(typing.get_type_hints(holder, function.__globals__, names)["return"])
    return annotation if isinstance(annotation, type) else Any


def _without_self(hint: Any) -> Any:
    if getattr(hint, "_name", None) == "Self":
        return _SELF
    parts = tuple(map(_without_self, get_args(hint)))
    if all(new is old for new, old in zip(parts, get_args(hint), strict=True)):
        return hint
    generic: Any = typing.Union if _is_union(hint) else get_origin(hint)
    return generic[parts]
