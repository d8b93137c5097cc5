"""Chooses how a result is stored: by the caller's codec, as plain data, or as a snapshot. Nothing is pickled."""

import functools
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, Protocol, get_args

from warmside._compute.introspection import SCALARS
from warmside._compute.results import snapshots
from warmside._compute.results.annotations import ReturnType
from warmside._compute.results.classes import Classes
from warmside._compute.results.likeness import alike
from warmside._compute.results.plain import plain, rebuild
from warmside.errors import InvalidArgument
from warmside.v1.entry_pb2 import Value
from warmside.wire import values

_MAX_CONVERTERS = 128


class Codec(Protocol):
    """Converts results of a type that Warmside does not know. Pass one as `codec=`."""

    def encode(self, result: Any, /) -> Any:
        """Convert a result for storing. If this raises, the result is returned but not stored.

        Args:
            result: The function's result.

        Returns:
            Bytes, text, or JSON data, which may hold bytes.
        """

    def decode(self, value: Any, /) -> Any:
        """Rebuild a result. If this raises, the value is computed again.

        Args:
            value: What `encode` returned.

        Returns:
            The result.
        """


def is_codec(codec: Any) -> bool:
    return hasattr(codec, "encode") and hasattr(codec, "decode")


class _EachChunk:
    """A codec for a stream's list of chunks."""

    def __init__(self, codec: Codec) -> None:
        self._codec = codec

    def encode(self, chunks: list[Any], /) -> list[Any]:
        return list(map(self._codec.encode, chunks))

    def decode(self, stored: list[Any], /) -> list[Any]:
        return list(map(self._codec.decode, stored))


class Converter:
    """Converts with an explicit codec, or else by a type. A result may also hold the `passed` classes."""

    def __init__(self, codec: Any, passed: Sequence[type] = ()) -> None:
        self._codec: Codec | None = codec if is_codec(codec) else None
        self._type = codec
        self._passed = passed
        self._is_plain = codec is Any or any(codec is kind for kind in SCALARS)
        self._classes: Classes | None = None

    def store(self, result: Any) -> Value:
        """Each form is loaded again and compared, so a hit equals the miss even if the annotation is wrong."""
        if self._codec:
            return values.encode(self._codec.encode(result))
        with suppress(Exception):
            value = values.encode(plain(result))
            if alike(self.load(values.decode(value)), result):
                return value
        snapshot, is_needed = snapshots.write(result, self._known_classes())
        value = values.encode(snapshot)
        if not (is_needed and alike(self.load(snapshot), result)):
            values.encode(plain(result))  # Its error may say more.
            raise InvalidArgument(
                f"this {type(result).__name__} would not come back as it is; annotate the return type, or pass codec="
            )
        return value

    def load(self, value: Any) -> Any:
        if self._codec:
            return self._codec.decode(value)
        if type(value) is bytes and value.startswith(values.SNAPSHOT_MAGIC):
            return snapshots.read(value, self._known_classes())
        return value if self._is_plain else rebuild(value, self._type)

    def _known_classes(self) -> Classes:
        self._classes = self._classes or Classes(self._type, self._passed)
        return self._classes


class Converters:
    """The converter for each call of one memoized function.

    Make it at the first call, because the annotation may name a class that is defined later.
    """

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
            return Converter(_EachChunk(self._codec))
        chunk = self._codec or next(iter(get_args(annotation)), Any)
        return Converter(list[chunk], passed)  # type: ignore[valid-type]
