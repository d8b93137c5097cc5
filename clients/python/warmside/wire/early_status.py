"""Keeps the status of a stream that ends while its caller is still sending.

grpc.aio replaces it with INTERNAL when the write fails (https://github.com/grpc/grpc/issues/36066), which would turn a
refusal or a lost connection into an error without a cause. No public hook comes early enough.
"""

from collections.abc import Callable
from typing import Any


class _Wrapper:
    def __init__(self, wrapped: Any) -> None:
        self._wrapped = wrapped

    def __getattr__(self, name: str) -> Any:
        return getattr(self._wrapped, name)


class StatusKeepingChannel(_Wrapper):
    def stream_stream(self, *arguments: Any, **options: Any) -> Callable[..., Any]:
        method = self._wrapped.stream_stream(*arguments, **options)

        def start(*arguments: Any, **options: Any) -> Any:
            call = method(*arguments, **options)
            if hasattr(core := getattr(call, "_cython_call", None), "set_internal_error"):
                call._cython_call = _CoreCall(core)
            return call

        return start


class _CoreCall(_Wrapper):
    def set_internal_error(self, *reason: object) -> None:
        """With one writer, a write fails only on a stream that has ended, so its true status is on the way."""
