"""Which function this is, at the time of a call: what it captures, its code, and the shape of its result."""

import functools
from collections.abc import Collection
from types import FunctionType
from typing import Any, NamedTuple

from warmside._compute.fingerprints import Fingerprint, digest_details
from warmside._compute.keying import definitions
from warmside._compute.keying.captures import CapturedForms
from warmside._compute.keying.constants import Watch, constants_of
from warmside._compute.keying.forms import Unkeyable, digest_of
from warmside._compute.keying.shapes import shape_of
from warmside._compute.keying.source import source_of
from warmside._compute.results.annotations import ReturnType
from warmside._compute.results.converter import is_codec
from warmside.errors import InvalidArgument

_MAX_CLASSES = 64


class FunctionState(NamedTuple):
    captured: str
    """The digest of the captured data, or empty if there is none."""
    fingerprint: Fingerprint
    inputs: dict[str, Any]
    """The captured variables and the constants, for messages."""

    def check_unchanged(self, later: "FunctionState") -> None:
        if later.fingerprint != self.fingerprint:
            names = [name for name in self.inputs | later.inputs if self.inputs.get(name) != later.inputs.get(name)]
            raise InvalidArgument(
                f"{', '.join(names) or 'something that the function uses'} changed while it ran. Pass what the result "
                "depends on as an argument; or, only if a variable never affects the result, name it in ignore="
            )


class FunctionStates:
    def __init__(
        self, function: Any, name: str, version: int | str | None, codec: Any, ignored: Collection[str], namespace: str
    ) -> None:
        self._function = function
        self._name = name
        self._version = version
        self._codec = codec
        self._ignored = ignored
        self._namespace = namespace
        self._layers = definitions.layers_of(function)
        self._settled: dict[type | None, tuple[list[Watch], FunctionState]] = {}

    def current(self, owner: type | None) -> FunctionState:
        """`owner` is the class on which a method is called. Raises Unkeyable."""
        if settled := self._settled.get(owner):
            try:
                for read, value in settled[0]:
                    if read() is not value:
                        break
                else:
                    return settled[1]
            except ValueError:  # A captured variable was deleted.
                pass
        forms = CapturedForms(self._namespace, self._layers, self._ignored)
        try:
            state = self._read(forms, owner)
        except Exception as error:
            raise Unkeyable(
                f"it captures a variable that cannot be keyed: {error!s:.200}. Give its class a __cache_key__ method "
                "that returns all that affects the result; or, only if it never affects the result, name it in ignore="
            ) from None
        if forms.is_settled:
            if len(self._settled) >= _MAX_CLASSES:
                self._settled.clear()
            self._settled[owner] = forms.watches, state
        return state

    def _read(self, forms: CapturedForms, owner: type | None) -> FunctionState:
        innermost, constants = self._layers[-1], {}
        code: list[Any] = [self._version]
        if type(innermost) is FunctionType:
            source = source_of(innermost)
            forms.watches.append((functools.partial(getattr, innermost, "__code__"), innermost.__code__))
            if self._version is None:
                owners = forms.variables_of(innermost) | {"self": owner}
                constants = constants_of(innermost, owners, self._ignored, forms.watches)
            if self._version is None or source.has_namesake:  # One version may be on two definitions.
                code.append(source.digest)
        if self._is_declared:
            captured = {}
            if self._version is None:
                forms.note_code(self._layers)
        elif self._function is innermost and type(innermost) is FunctionType:
            captured = forms.of_variables(innermost)
        else:
            captured = {"the wrapper": forms.of(self._function, "the function")}
        # The stored keys of closures were made with this empty text before the data.
        digest = digest_of(["", captured]) if captured else ""
        details = [self._name, code, constants, self._shape, digest, forms.details]
        fingerprint = Fingerprint(digest_details(details), accepts_unmarked=self._version in (None, 1))
        return FunctionState(digest, fingerprint, captured | constants)

    # These two wait for the first call. Until then, the function and its result's class may have no name.

    @functools.cached_property
    def _is_declared(self) -> bool:
        return definitions.is_declared(self._function)

    @functools.cached_property
    def _shape(self) -> str:
        return shape_of([ReturnType(self._function).annotation, None if is_codec(self._codec) else self._codec])
