"""The form of an argument. It must be data: nothing is guessed about it."""

import inspect
import typing
from collections import deque
from typing import Any

from warmside._compute.introspection import attributes_of, is_native
from warmside._compute.keying.captures import CapturedForms
from warmside._compute.keying.forms import Forms, Unkeyable
from warmside.errors import InvalidArgument

_HOW_TO_MEND = "leave it out with ignore=, or give its class a __cache_key__ method"
_SENTINELS_OF_SDKS = ("NotGiven", "Omit")
_CAPTURED = CapturedForms()


class _ArgumentForms(Forms):
    def of_class(self, kind: type) -> dict[str, Any]:
        try:
            return _CAPTURED.of_class(kind)
        except Exception as error:
            raise Unkeyable(
                f"the class {kind.__qualname__} cannot be keyed ({error!s:.200}); define it at the top of a module"
            ) from None

    def of_suspect(self, value: Any, where: str, depth: int) -> Any:
        try:
            return _STATE.of_suspect(value, where, depth)
        except Exception as error:
            raise Unkeyable(
                f"the argument {where} is a {type(value).__name__} whose state cannot be keyed ({error!s:.200}); "
                f"pass plain data, {_HOW_TO_MEND}"
            ) from None

    def of_other(self, value: Any, where: str, depth: int) -> Any:
        kind = type(value)
        if typing.get_origin(value):  # A schema like `list[City]`.
            return CapturedForms().of(value, where, depth)
        if kind.__name__ in _SENTINELS_OF_SDKS or hasattr(kind, "__attrs_attrs__") or kind in (deque, range):
            return self.of_suspect(value, where, depth)
        if kind.__module__ == "pydantic.networks":
            return self.typed(value, str(value))
        if where != "self":
            raise InvalidArgument(f"the argument {_no_form(value, where)} to key on; {_HOW_TO_MEND}")
        if any(map(is_native, kind.__mro__[:-1])):
            return self.of_suspect(value, where, depth)
        return self.typed(value, self.of_attributes(attributes_of(value), where, depth))


class _StateForms(_ArgumentForms):
    """For the inside of a suspect, which may also hold functions, as a `defaultdict` does."""

    of_suspect = Forms.of_suspect

    def of_other(self, value: Any, where: str, depth: int) -> Any:
        if not inspect.isroutine(value):
            raise InvalidArgument(_no_form(value, where))
        return CapturedForms().of(value, where, depth)


def _no_form(value: Any, where: str) -> str:
    return f"{where} is {'NaN' if isinstance(value, float) else f'a {type(value).__name__}'}, which has no stable form"


_STATE = _StateForms()
form_of = _ArgumentForms().of
