"""The addresses at which a sidecar may find a server. A name stands for all its addresses."""

import asyncio
import ipaddress
import itertools
import math
import random
import socket
from collections.abc import Sequence
from contextlib import aclosing, suppress
from typing import NamedTuple

from warmside.errors import Error
from warmside.v1.link_pb2 import IdentifyRequest
from warmside.wire.address import HostPort
from warmside.wire.clock import now
from warmside.wire.credentials import Credentials
from warmside.wire.methods import link as rpc
from warmside_common.rpc.remote import Remote

_LOOKUP_SECONDS = 1.0
_IDENTIFY_SECONDS = 1.0


class ServerAddress(NamedTuple):
    name: HostPort
    ip: str | None = None


class Servers:
    def __init__(self, names: Sequence[HostPort], credentials: Credentials) -> None:
        self._credentials = credentials
        self._by_name = {name: [ServerAddress(name)] for name in names}
        self._turns = itertools.count(1)
        self._last_turn: dict[ServerAddress, int] = {}
        self._looked_up_at = -math.inf

    def all(self) -> list[ServerAddress]:
        return [address for addresses in self._by_name.values() for address in addresses]

    def next(self, preferred: ServerAddress | None = None) -> ServerAddress:
        """The address that has gone untried for longest. At first, that is the order of the names."""
        chosen = preferred or min(self.all(), key=lambda address: self._last_turn.get(address, 0))
        self._last_turn = {address: self._last_turn.get(address, 0) for address in self.all()}
        self._last_turn[chosen] = next(self._turns)
        return chosen

    async def look_up(self) -> None:
        """A name that cannot be resolved keeps its last addresses."""
        if now() >= self._looked_up_at + _LOOKUP_SECONDS:
            self._looked_up_at = now()
            await asyncio.gather(*(self._resolve(name) for name in self._by_name if not _is_ip(name.host)))

    async def find(self, server_ids: Sequence[str], current: ServerAddress) -> ServerAddress | None:
        """The address of one of these servers, at random, so that sidecars that move together spread out."""
        await self.look_up()
        others = [address for address in self.all() if address != current]
        ids = await asyncio.gather(*map(self.identify, others))
        found = [address for address, server_id in zip(others, ids, strict=True) if server_id in server_ids]
        return random.choice(found) if found else None

    async def identify(self, address: ServerAddress) -> str | None:
        """The id of the server there, or None if it does not answer."""
        with suppress(Error):
            async with aclosing(Remote(str(address.name), self._credentials, address.ip)) as remote:
                return (await remote.call(rpc.IDENTIFY, IdentifyRequest(), timeout=_IDENTIFY_SECONDS)).server_id
        return None

    async def _resolve(self, name: HostPort) -> None:
        with suppress(OSError, UnicodeError):
            async with asyncio.timeout(_LOOKUP_SECONDS):
                rows = await asyncio.get_running_loop().getaddrinfo(name.host, name.port, type=socket.SOCK_STREAM)
            ips = list({str(row[4][0]) for row in rows})
            self._by_name[name] = [ServerAddress(name, ip) for ip in random.sample(ips, len(ips))]


def _is_ip(host: str) -> bool:
    with suppress(ValueError):
        return bool(ipaddress.ip_address(host).version)
    return False
