"""The part of a key that says which function this is, when its name does not."""

from collections.abc import Collection
from types import CellType, FunctionType
from typing import Any

from warmside._compute.introspection import SCALARS, full_name
from warmside._compute.keying import definitions
from warmside._compute.keying.captures import CapturedForms, variables_of
from warmside._compute.keying.forms import Unkeyable, digest_of
from warmside._compute.keying.uses import WHOLE, uses_of

_first_code: dict[str, str] = {}
"""By a function's name, the digest of the code that had it first in this process."""


class Identity:
    """Make it at the first call, because a function gets its name only after it has been decorated."""

    def __init__(self, function: Any, ignored: Collection[str], namespace: str) -> None:
        self._function = function
        self._ignored = ignored
        self._namespace = namespace
        layers = definitions.layers_of(function)
        innermost = layers[-1] if isinstance(layers[-1], FunctionType) else None
        self._code = _code_if_needed(innermost) if innermost else ""
        # A decorator without `functools.wraps` may have taken the name of a function at the top of a module.
        is_named = definitions.is_named(function) or (
            innermost is not None and not variables_of(innermost) and _is_only_replaced(layers)
        )
        if self._code and function is not innermost:  # Each definition of the name may have other decorators.
            is_named = False
        self._is_closure = not is_named and function is innermost
        self._settled: tuple[list[tuple[CellType, Any]], str] | None = None
        """The closure's cells with their values, if none of those can change the digest, and that digest."""
        if is_named:
            self._settled = [], self._code

    def digest(self) -> str:
        """Empty if the name is enough."""
        if settled := self._settled:
            try:
                for cell, value in settled[0]:
                    if cell.cell_contents is not value:
                        break
                else:
                    return settled[1]
            except ValueError:  # The variable was deleted.
                pass
        try:
            if self._is_closure:
                return self._of_closure()
            return digest_of([self._code, CapturedForms(self._ignored, self._namespace).of(self._function, "it")])
        except Exception as error:
            raise Unkeyable(
                f"{full_name(self._function)} captures something that cannot be keyed ({error!s:.200}); "
                "name the variable in ignore= if it does not affect the result, or give each function its own name="
            ) from None

    def _of_closure(self) -> str:
        variables, cells = variables_of(self._function), self._function.__closure__ or ()
        forms = CapturedForms(self._ignored, self._namespace)
        captured = forms.of_variables(self._function)
        digest = digest_of([self._code, captured]) if captured else self._code
        code = self._function.__code__
        has_only_cells = tuple(variables) == code.co_freevars
        if has_only_cells and all(
            type(value) in SCALARS
            or name in self._ignored
            or forms.is_left_out(value)
            or uses_of(code, name).is_counter(WHOLE, value)
            for name, value in variables.items()
        ):
            self._settled = list(zip(cells, variables.values(), strict=True)), digest
        return digest


def captured_names(function: Any) -> set[str]:
    codes = (getattr(layer, "__code__", None) for layer in definitions.layers_of(function))
    return {name for code in codes if code for name in code.co_freevars}


def _is_only_replaced(layers: list[Any]) -> bool:
    return "<locals>" not in layers[-1].__qualname__ and not any(map(definitions.is_named, layers))


def _code_if_needed(function: FunctionType) -> str:
    digest = definitions.digest_of_code(function.__code__)
    is_redefined = _first_code.setdefault(full_name(function), digest) != digest
    return digest if is_redefined or definitions.may_share_its_name(function) else ""
