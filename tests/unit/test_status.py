"""The fleet's status, put together from scripted servers."""

import asyncio
from unittest.mock import AsyncMock, MagicMock

from warmside import Unavailable
from warmside_common.metrics.reads import ReadStats
from warmside_server.access.rights import UNCHECKED
from warmside_server.status.history import History
from warmside_server.status.service import StatusService


async def test_a_server_that_leaves_just_as_it_is_asked_is_shown_as_silent():
    roster = {"id": MagicMock(address="b:7400", call=AsyncMock(side_effect=Unavailable))}
    peers = MagicMock(ids=["id"], remote=roster.__getitem__)
    subscribers = MagicMock(sidecars={})
    media = MagicMock()
    media.slots.counts = media.subscriptions.latest = AsyncMock(side_effect=Unavailable)
    service = StatusService(MagicMock(address="a:7400"), subscribers, peers, MagicMock(), media, ReadStats(), History())
    asyncio.get_running_loop().call_soon(roster.clear)
    assert [server.address for server in (await service.of_fleet(UNCHECKED)).servers] == ["a:7400", "b:7400"]
