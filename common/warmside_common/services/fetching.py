"""Fetches values of unknown size within the room of the current call."""

from collections.abc import Awaitable, Callable

from warmside.v1 import link_pb2 as link
from warmside_common.room import SMALL_BYTES, room_for
from warmside_common.rpc.router import call_turn


async def fetch_in_turn(fetch: Callable[[int], Awaitable[link.FetchResponse]]) -> link.FetchResponse:
    """`fetch` takes the bytes that its reply may have. A small reply tells how much room a larger one needs."""
    response = await fetch(SMALL_BYTES)
    if (turn := call_turn()) and (sizes := [fetched.size for fetched in response.results if fetched.deferred]):
        del response  # A crowd may wait here.
        await turn.reserve(SMALL_BYTES + room_for(sizes))
        return await fetch(turn.size)
    return response
