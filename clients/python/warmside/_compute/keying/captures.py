"""The form of a function or a class, with everything that it captures. A captured variable is one of these:

* Data, a function or a class. It is in the key, as it is at the time of the call.
* A logger, a lock, or a client of the same namespace. It is left out.
* A built-in number or container that the function only writes to. It is left out.
* Anything else, which cannot be keyed.

The key has the name of a captured function. Its source goes into the details, so that all releases agree on the key.
"""

import functools
import inspect
import types
import typing
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Collection, Sequence
from contextlib import suppress
from decimal import Decimal
from pathlib import PurePath
from typing import Any

from warmside._compute.introspection import SCALARS, cached_by_class, full_name, is_found_by_name, is_native
from warmside._compute.keying import definitions
from warmside._compute.keying.constants import Watch, constants_of, is_constant
from warmside._compute.keying.forms import Forms, digest_of, no_form
from warmside._compute.keying.source import source_of
from warmside.errors import InvalidArgument

_LEFT_OUT: Any = {"$left_out": True}

# By name, because a sync program should not have to import asyncio.
_LOGGERS_AND_LOCKS = {
    "logging": ("Logger", "RootLogger"),
    "_thread": ("lock", "RLock"),
    "threading": ("_RLock", "Semaphore", "BoundedSemaphore"),
    "asyncio.locks": ("Lock", "Semaphore", "BoundedSemaphore"),
    "gevent.thread": ("LockType",),
}
_CLIENTS = ("warmside._sync.client", "warmside._async.client")
_BUILT_IN = {*SCALARS, Decimal, bytearray, list, tuple, dict, set, deque, Counter, OrderedDict, defaultdict}
_SPECIAL_METHODS_WITH_LOGIC = ("__init__", "__post_init__", "__call__")
_GENERATED_ATTRIBUTES = ("_abc_impl", "model_fields", "model_computed_fields", "model_post_init")


class CapturedForms(Forms):
    """`layers` are the memoized function and those that it wraps. `ignored` applies only to their variables."""

    def __init__(self, namespace: str | None = None, layers: Sequence[Any] = (), ignored: Collection[str] = ()) -> None:
        super().__init__()
        self.watches: list[Watch] = []
        self.is_settled = True
        """Whether the forms stay the same for as long as the watches hold. Not so if any data can change in place."""
        self._namespace = namespace
        self._subject = layers[-1] if layers else None
        self._ignored = dict.fromkeys(map(id, layers), ignored)
        """By the id of each function that is memoized, or is wrapped by one that is."""
        self._entered: list[Any] = []
        """The functions and classes whose forms are being made. One may lead back to itself."""

    def of(self, value: Any, where: str, depth: int = 0) -> Any:
        self.is_settled &= _is_fixed(value)
        return super().of(value, where, depth)

    def of_class(self, kind: type) -> dict[str, Any]:
        if is_found_by_name(kind) and not any(isinstance(entered, type) for entered in self._entered):
            return _form_of_named_class(kind)
        return self._new_class_form(kind)

    def of_other(self, value: Any, where: str, depth: int) -> Any:
        kind = type(value)
        if _is_logger_or_lock(kind):
            return _LEFT_OUT
        if kind.__module__ in _CLIENTS:
            return _LEFT_OUT if value.namespace == self._namespace else {"$namespace": value.namespace}
        if inspect.ismodule(value):
            return _LEFT_OUT if value.__name__ == where else {"$module": value.__name__}
        if origin := typing.get_origin(value):
            return {"$generic": self.of([origin, typing.get_args(value)], where, depth)}
        if kind.__module__ in ("typing", "typing_extensions"):
            return {"$generic": repr(value)}
        if parts := _parts_of_callable(value):
            return {"$callable": self.of(parts, where, depth)}
        if definitions.is_declared(value):
            self.note_code(definitions.layers_of(value))
            return {"$function": full_name(value)}
        if kind is types.FunctionType:
            return self._of_function(value, where)
        if definitions.is_memoized(value):
            self._ignored |= dict.fromkeys(map(id, definitions.layers_of(value._function)), value._keys.ignored)
        if definitions.is_memoized(value) or (is_native(kind) and hasattr(value, "__wrapped__")):  # Like `lru_cache`.
            return self.of(value.__wrapped__, where, depth)
        if inspect.isroutine(value) and hasattr(value, "__qualname__"):
            return {"$function": full_name(value)}
        raise InvalidArgument(no_form(value, where))

    def of_variables(self, function: types.FunctionType) -> dict[str, Any]:
        """The forms of the variables that the function captures, without those that are left out."""
        only_written, forms = source_of(function).only_written, {}
        self._entered.append(function)
        for name, value in self.variables_of(function).items():
            if not (name in only_written and type(value) in _BUILT_IN):
                is_own = function is self._subject
                forms[name] = self.of(value, name if is_own else f"{name} of {_origin_of(function)}")
        self._entered.pop()
        return {name: form for name, form in forms.items() if form is not _LEFT_OUT}

    def variables_of(self, function: types.FunctionType) -> dict[str, Any]:
        variables, ignored = {}, self._ignored.get(id(function), ())
        for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
            if name != "__class__" and name not in ignored:
                try:
                    variables[name] = cell.cell_contents
                except ValueError:  # It has no value yet.
                    self.is_settled = False
                else:
                    self.watches.append((functools.partial(getattr, cell, "cell_contents"), variables[name]))
        return variables

    def note_code(self, layers: Sequence[Any]) -> None:
        """Add the source and the constants of a declared function, and of its wrappers, to the details."""
        for layer in layers:
            if type(layer) is types.FunctionType:
                self._note_code(layer, {})

    def _of_function(self, function: types.FunctionType, where: str) -> Any:
        if self._has_entered(function):
            return _LEFT_OUT
        self._note_code(function, self.variables_of(function))
        defaults: Any = ()
        if function is not self._subject:  # Its defaults are arguments of the call.
            defaults = (*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values())
        parts = [self.of(defaults, f"a default of {where}"), self.of_variables(function)]
        return {"$function": full_name(function)} | ({"captured": digest_of(parts)} if any(parts) else {})

    def _note_code(self, function: types.FunctionType, variables: dict[str, Any]) -> None:
        if function is not self._subject:  # The memoized function itself may have a version instead.
            self.details.append([source_of(function).digest, constants_of(function, variables, (), self.watches)])

    def _new_class_form(self, kind: type) -> dict[str, Any]:
        form: dict[str, Any] = {"$class": full_name(kind)}
        if not self._has_entered(kind):
            self._entered.append(kind)
            if definition := self._definition(kind):
                form["definition"] = digest_of(definition)
            self._entered.pop()
        return form

    def _definition(self, kind: type) -> Any:
        schema = definitions.schema_of(kind)
        if is_found_by_name(kind):
            return schema and _SchemaForms(self._entered).of(schema, kind.__name__)
        members = {name: member for name, member in vars(kind).items() if _was_written_by_hand(name, member)}
        parts = schema or [kind.__doc__, list(definitions.annotations_of(kind).items())]
        described = _SchemaForms(self._entered).of(parts, kind.__name__), self.of(kind.__bases__, kind.__name__)
        return [list(described), self.of_attributes(members, kind.__name__, 1)]

    def _has_entered(self, value: Any) -> bool:
        self.details.append(place := [at for at, entered in enumerate(self._entered) if entered is value])
        return bool(place)


class _SchemaForms(CapturedForms):
    """For annotations, which may hold any object as a note, as in `Annotated[int, Unit("won")]`."""

    def __init__(self, entered: list[Any]) -> None:
        super().__init__()
        self._entered = entered

    def of_other(self, value: Any, where: str, depth: int) -> Any:
        with suppress(InvalidArgument):
            return super().of_other(value, where, depth)
        return [self.of_suspect(value, where, depth), "" if " at 0x" in repr(value) else repr(value)]


@cached_by_class
def _form_of_named_class(kind: type) -> dict[str, Any]:
    return CapturedForms()._new_class_form(kind)


def _origin_of(function: types.FunctionType) -> str:
    """Its own name, which `functools.wraps` does not change."""
    return f"{function.__globals__.get('__name__')}.{function.__code__.co_name}"


def _is_logger_or_lock(kind: type) -> bool:
    return kind.__name__ in _LOGGERS_AND_LOCKS.get(kind.__module__, ())


def _is_fixed(value: Any) -> bool:
    """Whether its form can change only in ways that the watches show."""
    kind = type(value)
    if kind is tuple:
        return True  # Its items are asked about too.
    if issubclass(kind, type):
        return is_found_by_name(value)
    if _is_logger_or_lock(kind) or kind in (types.FunctionType, types.ModuleType) or kind.__module__ in _CLIENTS:
        return True
    return definitions.is_memoized(value) or (is_constant(value) and not issubclass(kind, PurePath))


def _parts_of_callable(value: Any) -> list[Any] | None:
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if inspect.ismethod(value):
        return [value.__func__, value.__self__]
    if isinstance(value, (property, functools.cached_property)):
        return [value.fget if isinstance(value, property) else value.func]
    owner = getattr(value, "__self__", None) if inspect.isroutine(value) else None
    return None if owner is None or inspect.ismodule(owner) else [value.__name__, owner]


def _was_written_by_hand(name: str, member: Any) -> bool:
    if name in _SPECIAL_METHODS_WITH_LOGIC:
        return hasattr(member, "__code__") and member.__code__.co_filename != "<string>"
    is_slot = is_native(type(member)) and inspect.isdatadescriptor(member) and not isinstance(member, property)
    return not (is_slot or name in _GENERATED_ATTRIBUTES or (name.startswith("_") and name.endswith("_")))
