"""The converter for each call of one memoized function."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, get_args

from warmside._compute.results.annotations import ReturnType
from warmside._compute.results.converter import Converter, EachChunk, is_codec

_MAX_CONVERTERS = 128


class Converters:
    """Make it at the first call, because the annotation may name a class that is defined later."""

    def __init__(self, function: Callable[..., Any], codec: Any, *, is_stream: bool) -> None:
        self._returns = ReturnType(function)
        self._codec = codec
        self._is_stream = is_stream
        self._converter = functools.lru_cache(_MAX_CONVERTERS)(self._make)
        self.usual = self._make(self._returns.annotation, ())
        self.may_vary = not codec and (self._returns.is_generic or self._returns.annotation is Any)

    def varies_with(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> bool:
        for argument in (*args, *kwargs.values()) if kwargs else args:
            if isinstance(argument, type):
                return True
        return self._returns.is_generic

    def of_call(self, args: Sequence[Any], kwargs: dict[str, Any]) -> Converter:
        passed = [argument for argument in (*args, *kwargs.values()) if isinstance(argument, type)]
        try:
            return self._converter(self._returns.of_call(args, kwargs), tuple(passed))
        except TypeError:  # What stands for a type cannot be hashed.
            return self.usual

    def _make(self, annotation: Any, passed: tuple[type, ...]) -> Converter:
        if not self._is_stream:
            return Converter(self._codec or annotation, passed)
        if is_codec(self._codec):
            return Converter(EachChunk(self._codec))
        chunk = self._codec or next(iter(get_args(annotation)), Any)
        return Converter(list[chunk], passed)  # type: ignore[valid-type]
