"""The form of a function or a class that its name does not identify, with everything that it captures.

* Data is read at each call.
* Loggers, locks and counters are left out. If the function reads a counter, its first value counts.
* Any other object is described once, when it is first seen, because its later changes are most often bookkeeping. The
  attributes that its own methods do not change are read at each call too, if they are simple, or are read by name.
* A library's client is described by its settings alone.
"""

import functools
import inspect
import secrets
import types
import typing
import weakref
from collections.abc import Collection
from contextlib import suppress
from typing import Any

from warmside._compute.introspection import (
    SCALARS,
    attributes_of,
    cached_by_class,
    full_name,
    is_found_by_name,
    is_model,
    is_native,
)
from warmside._compute.keying import clients, definitions, first_sights
from warmside._compute.keying.forms import Forms, cache_key_method, digest_of, is_data, native_state
from warmside._compute.keying.uses import WHOLE, Use, Uses, changed_by_methods, globals_of, uses_of
from warmside.errors import InvalidArgument

LEFT_OUT: Any = {"$left_out": True}

_SPECIAL_METHODS_WITH_LOGIC = ("__init__", "__post_init__", "__call__")
_GENERATED_ATTRIBUTES = ("_abc_impl", "model_fields", "model_computed_fields", "model_post_init")

_class_forms: "weakref.WeakKeyDictionary[type, dict[str, Any]]" = weakref.WeakKeyDictionary()


class CapturedForms(Forms):
    """Use one for each key."""

    def __init__(self, ignored: Collection[str] = (), namespace: str | None = None) -> None:
        self._ignored = ignored
        self._namespace = namespace
        self._entered: list[Any] = []
        """The functions and classes whose forms are being made. One may lead back to itself."""
        self._visited: dict[int, tuple[int, Any]] = {}
        """The objects inside the one that is being described."""
        self._revisits = 0

    def of(self, value: Any, where: str, depth: int = 0) -> Any:
        if _is_record_with_methods(value):
            return self._of_object(value, where, depth + 1)
        return super().of(value, where, depth)

    def of_class(self, kind: type) -> dict[str, Any]:
        if any(isinstance(entered, type) for entered in self._entered):
            return self._new_class_form(kind)
        if kind not in _class_forms:
            _class_forms[kind] = CapturedForms()._new_class_form(kind)
        return _class_forms[kind]

    def of_other(self, value: Any, where: str, depth: int) -> Any:
        if self.is_left_out(value):
            return LEFT_OUT
        if isinstance(value, float):
            return {"$float": "nan"}
        if inspect.ismodule(value):
            return {"$module": value.__name__}
        if origin := typing.get_origin(value):
            return {"$generic": self.of([origin, typing.get_args(value)], where, depth)}
        if type(value).__module__ in ("typing", "typing_extensions"):
            return {"$generic": repr(value)}
        if parts := _parts_of_callable(value):
            return {"$callable": self.of(parts, where, depth)}
        if isinstance(value, types.FunctionType) and not definitions.is_identified_by_name(value):
            return LEFT_OUT if self._has_entered(value) else self._inside(value, self._unnamed_function)
        if inspect.isroutine(value) and hasattr(value, "__qualname__"):
            return {"$function": full_name(value)}
        return self._of_object(value, where, depth)

    def is_left_out(self, value: Any) -> bool:
        kind = type(value)
        if kind.__module__.startswith("warmside.") and getattr(value, "namespace", 0) == self._namespace:
            return True
        return clients.is_plumbing(kind)

    def of_variables(self, function: types.FunctionType) -> dict[str, Any]:
        """The forms of the variables that the function captures, without those that are left out."""
        cells = dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
        self._entered.append(function)
        try:
            forms = {
                name: self._of_variable(name, value, uses_of(function.__code__, name), cells.get(name, function))
                for name, value in variables_of(function).items()
                if name not in self._ignored
            }
        finally:
            self._entered.pop()
        return {name: form for name, form in forms.items() if form is not LEFT_OUT}

    def _of_variable(self, name: str, value: Any, uses: Uses, cell: Any) -> Any:
        if self.is_left_out(value) or (inspect.ismodule(value) and value.__name__ == name):
            return LEFT_OUT
        if uses.is_counter(WHOLE, value):
            return self._start_of_counter(cell, name, value) if uses.is_looked_at(WHOLE) else LEFT_OUT
        if isinstance(value, (dict, list)) and uses.changes_members:
            items = dict(value.items() if isinstance(value, dict) else enumerate(value))
            if not items or any(uses.is_counter(member, item) for member, item in items.items()):
                forms = self._of_members(name, value, items, uses)
                return sorted([ascii(member), form] for member, form in forms.items()) or LEFT_OUT
        if is_data(value) and not (_is_record(value) or isinstance(value, type)):
            return self.of(value, name)
        if inspect.isroutine(value) or inspect.ismodule(value) or _is_memoized(value):
            own = {} if inspect.ismodule(value) else getattr(value, "__dict__", {})
            named = self._of_members(name, value, {each: own[each] for each in uses.by_member if each in own}, uses)
            is_itself = any(map(self._has_entered, definitions.layers_of(value)))
            form = LEFT_OUT if is_itself else self.of(value, name)
            return [form, named] if named else form
        return self._of_used_object(name, value, uses)

    def _of_members(self, name: str, owner: Any, members: dict[Any, Any], uses: Uses) -> dict[Any, Any]:
        for member, use in uses.by_member.items():
            if use & Use.INCREMENTED and member not in members:  # It will start from nothing.
                first_sights.remember(owner, member, LEFT_OUT)
        forms = {}
        for member, value in members.items():
            if not uses.is_counter(member, value):
                forms[member] = self.of(value, f"{name}.{member}")
            elif uses.is_looked_at(member) and (start := self._start_of_counter(owner, member, value)) is not LEFT_OUT:
                forms[member] = start
        return forms

    def _start_of_counter(self, owner: Any, member: Any, value: Any) -> Any:
        if known := first_sights.recall(owner, member):
            return known
        return first_sights.remember(owner, member, [self.of(value, str(member))] if value else LEFT_OUT)

    def _of_used_object(self, name: str, value: Any, uses: Uses) -> Any:
        named: dict[str, Any] = {}
        is_passed, is_called = WHOLE in uses.by_member or not uses.by_member, False
        for member, use in uses.by_member.items():
            try:
                attribute = getattr(value, member)
            except Exception:  # It is an item, or an attribute that the function has yet to set.
                is_passed |= not use & Use.ASSIGNED
                continue
            if inspect.ismethod(attribute) or inspect.isbuiltin(attribute):
                is_called = True
            else:
                named[member] = attribute
        if not (is_passed or is_called):
            return self._of_members(name, value, named, uses) or LEFT_OUT
        named = {member: each for member, each in named.items() if uses.by_member[member] & Use.READ}
        if not (clients.is_client(type(value)) or isinstance(value, type)):
            # Another function that gets the object may keep count in it.
            simple = SCALARS if is_called else (type(None), bool, str)
            named |= {member: each for member, each in _state_of(value).items() if type(each) in simple}
        inputs = {member: each for member, each in named.items() if member not in changed_by_methods(type(value))}
        return [self.of(value, name), self._of_members(name, value, inputs, uses)]

    def _unnamed_function(self, function: types.FunctionType) -> Any:
        defaults = self.of([function.__defaults__, function.__kwdefaults__], f"a default of {function.__name__}")
        parts = [definitions.digest_of_code(function.__code__), defaults, self.of_variables(function)]
        return {"$function": full_name(function), "definition": digest_of(parts)}

    def _new_class_form(self, kind: type) -> dict[str, Any]:
        form: dict[str, Any] = {"$class": full_name(kind)}
        if not self._has_entered(kind) and (definition := self._inside(kind, self._definition)):
            form["definition"] = digest_of(definition)
        return form

    def _definition(self, kind: type) -> Any:
        schema = definitions.schema_of(kind)
        if is_found_by_name(kind):
            return schema and self.of(schema, kind.__name__)
        members = {name: member for name, member in vars(kind).items() if _was_written_by_hand(name, member)}
        parts = schema or [kind.__doc__, list(definitions.annotations_of(kind).items())]
        return [self.of([parts, kind.__bases__], kind.__name__), self.of_attributes(members, kind.__name__, 1)]

    def _of_object(self, value: Any, where: str, depth: int) -> Any:
        if known := first_sights.recall(value):
            return known
        if visit := self._visited.get(id(value)):
            self._revisits += 1
            return {"$visited": visit[0]}
        if not (type(value).__weakrefoffset__ or changed_by_methods(type(value))):  # Remembering would keep it alive.
            return LEFT_OUT if self._has_entered(value) else self._inside(value, self._describe, where, depth)
        is_outermost, revisits = not self._visited, self._revisits
        self._visited[id(value)] = len(self._visited), value
        try:
            description = self._describe(value, where, depth)
        finally:
            if is_outermost:
                self._visited = {}
        is_whole = is_outermost or revisits == self._revisits  # Otherwise a part of it was described elsewhere.
        return first_sights.remember(value, None, description) if is_whole else description

    def _describe(self, value: Any, where: str, depth: int) -> Any:
        kind = type(value)
        if value.__class__ is not kind:
            raise InvalidArgument(f"{where} is a proxy, which has no stable form")
        describes_itself = getattr(kind, "__getstate__", None) is not getattr(object, "__getstate__", None)
        state = None
        with suppress(InvalidArgument, TypeError, RuntimeError):
            if describes_itself and not is_model(kind):
                state = self.of([value.__getstate__(), native_state(value)], where, depth)
            elif not (is_native(kind) and clients.is_client(kind)):
                state = [self.of(native_state(value), where, depth), self._of_state(value, where, depth)]
        if state is None and is_native(kind) and not clients.is_client(kind):
            raise InvalidArgument(f"{where} is a {kind.__name__}, which has no stable form")
        if state := state or self._of_state(value, where, depth):
            return {"$object": self.of_class(kind), "digest": digest_of(state)}
        return _only_itself(value)

    def _of_state(self, value: Any, where: str, depth: int) -> dict[str, Any]:
        is_client, attributes, forms = clients.is_client(type(value)), _state_of(value), {}
        for name, attribute in (clients.settings_of(value, attributes) if is_client else attributes).items():
            try:
                forms[str(name)] = self.of(attribute, f"{where}.{name}", depth)
            except InvalidArgument:
                forms[str(name)] = LEFT_OUT if is_client else _only_itself(attribute)
        return forms

    def _has_entered(self, value: Any) -> bool:
        return any(value is entered for entered in self._entered)

    def _inside(self, value: Any, make_form: Any, *arguments: Any) -> Any:
        self._entered.append(value)
        try:
            return make_form(value, *arguments)
        finally:
            self._entered.pop()


def variables_of(function: types.FunctionType) -> dict[str, Any]:
    variables = {}
    if definitions.is_outside_modules(function):
        variables = {
            name: function.__globals__[name] for name in globals_of(function.__code__) & function.__globals__.keys()
        }
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # It has no value yet.
            variables[name] = cell.cell_contents
    variables.pop("__class__", None)
    return variables


def _is_memoized(value: Any) -> bool:
    return type(value).__module__ == "warmside._compute.memoize"


def _parts_of_callable(value: Any) -> list[Any] | None:
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if inspect.ismethod(value):
        return [value.__func__, value.__self__]
    if isinstance(value, (property, functools.cached_property)):
        return [value.fget if isinstance(value, property) else value.func]
    if _is_memoized(value) or (is_native(type(value)) and callable(getattr(value, "__wrapped__", None))):
        return None if isinstance(value, types.FunctionType) else [value.__wrapped__]
    owner = getattr(value, "__self__", None) if inspect.isroutine(value) else None
    return None if owner is None or inspect.ismodule(owner) else [value.__name__, owner]


def _only_itself(value: Any) -> Any:
    """A form for an object that cannot be described. Its results are cached, but no other object shares them."""
    return first_sights.recall(value) or first_sights.remember(value, None, {"$only": secrets.token_hex(16)})


def _was_written_by_hand(name: str, member: Any) -> bool:
    if name in _SPECIAL_METHODS_WITH_LOGIC:
        return hasattr(member, "__code__") and member.__code__.co_filename != "<string>"
    is_slot = is_native(type(member)) and inspect.isdatadescriptor(member) and not isinstance(member, property)
    return not (
        is_slot
        or _is_memoized(member)
        or name in _GENERATED_ATTRIBUTES
        or (name.startswith("_") and name.endswith("_"))
    )


def _is_record(value: Any) -> bool:
    kind = type(value)
    return (is_model(kind) or hasattr(kind, "__dataclass_fields__")) and not cache_key_method(value)


def _is_record_with_methods(value: Any) -> bool:
    return _has_methods(type(value)) and _is_record(value)


@cached_by_class
def _has_methods(kind: type) -> bool:
    return any(
        isinstance(member, types.FunctionType) and (name == "__call__" or not name.startswith(("_", "model_")))
        for owner in kind.__mro__
        if not owner.__module__.startswith("pydantic")
        for name, member in vars(owner).items()
    )


def _state_of(value: Any) -> dict[str, Any]:
    if is_model(type(value)):
        return attributes_of(value) | (value.__pydantic_extra__ or {}) | (value.__pydantic_private__ or {})
    return attributes_of(value)
