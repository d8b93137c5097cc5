"""The form of an argument. It must be data: nothing is guessed about it."""

import inspect
import typing
from typing import Any

from warmside._compute.introspection import attributes_of, is_native
from warmside._compute.keying.captures import CapturedForms
from warmside._compute.keying.forms import Forms, Unkeyable, no_form
from warmside.errors import InvalidArgument

_HOW_TO_MEND = (
    "pass plain data, or give its class a __cache_key__ method that returns all that affects the result; "
    "or, only if it never affects the result, name it in ignore="
)


class ArgumentForms(Forms):
    def of_class(self, kind: type) -> dict[str, Any]:
        forms = CapturedForms()
        self.details.append(forms.details)
        try:
            return forms.of_class(kind)
        except Exception as error:
            raise Unkeyable(
                f"the class {kind.__qualname__} cannot be keyed ({error!s:.200}); define it at the top of a module"
            ) from None

    def of_suspect(self, value: Any, where: str, depth: int) -> Any:
        forms = _StateForms()
        self.details.append(forms.details)
        try:
            return forms.of_suspect(value, where, depth)
        except Exception as error:
            raise Unkeyable(
                f"the argument {where} is a {type(value).__name__} whose state cannot be keyed ({error!s:.200}); "
                f"{_HOW_TO_MEND}"
            ) from None

    def of_other(self, value: Any, where: str, depth: int) -> Any:
        kind = type(value)
        if typing.get_origin(value):  # A schema like `list[City]`.
            return self._of_code(value, where, depth)
        if where != "self":
            raise InvalidArgument(f"the argument {no_form(value, where)} to key on; {_HOW_TO_MEND}")
        if any(map(is_native, kind.__mro__[:-1])):
            return self.of_suspect(value, where, depth)
        return self.typed(value, self.of_attributes(attributes_of(value), where, depth))

    def _of_code(self, value: Any, where: str, depth: int) -> Any:
        forms = CapturedForms()
        self.details.append(forms.details)
        return forms.of(value, where, depth)


class _StateForms(ArgumentForms):
    """For the inside of a suspect, which may also hold functions, as a `defaultdict` does."""

    of_suspect = Forms.of_suspect

    def of_other(self, value: Any, where: str, depth: int) -> Any:
        if not inspect.isroutine(value):
            raise InvalidArgument(no_form(value, where))
        return self._of_code(value, where, depth)


def form_of(value: Any, where: str) -> Any:
    return ArgumentForms().of(value, where)
