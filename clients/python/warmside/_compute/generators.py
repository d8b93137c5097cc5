"""What a call of a memoized generator returns. Like any generator, it does nothing before its first chunk is read."""

from collections.abc import AsyncGenerator, Callable, Generator
from contextlib import aclosing, closing
from typing import Any


def chunks(start: Callable[[], Any]) -> Generator[Any, None, Any]:
    with closing(start().value) as source:
        return (yield from source)


async def async_chunks(start: Callable[[], Any]) -> AsyncGenerator[Any, None]:
    async with aclosing((await start()).value) as source:
        async for chunk in source:
            yield chunk
