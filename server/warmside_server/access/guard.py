"""Authorizes every gRPC call, and ends the open calls of a token whose rights have changed."""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from warmside.wire.status import NOT_APPLIED, Code, RpcError
from warmside_common.process.http import bearer_token
from warmside_server.access import rules
from warmside_server.access.rights import Rights, caller
from warmside_server.access.tokens import Tokens


class Guard:
    def __init__(self, tokens: Tokens) -> None:
        self._tokens = tokens
        self._calls: dict[asyncio.Task[Any], Rights] = {}
        self._revoked: set[asyncio.Task[Any]] = set()

    def follow_tokens(self) -> None:
        if ended := self._tokens.refresh():
            for task in [task for task, rights in self._calls.items() if rights in ended]:
                self._revoked.add(task)
                task.cancel()

    @contextmanager
    def admitting(self, path: str, authorization: str) -> Iterator[Callable[[Any], object]]:
        if path in rules.OPEN:
            yield lambda request: None
            return
        if (rights := self._tokens.rights_of(bearer_token(authorization))) is None:
            reason = "the server does not know this token" if authorization else "the server needs a bearer token"
            raise RpcError(Code.UNAUTHENTICATED, reason, [NOT_APPLIED])
        rule, task = rules.rule_for(rights, path), asyncio.current_task()
        assert task
        self._calls[task] = rights
        caller.set(rights)
        try:
            yield partial(rule, rights)
        except asyncio.CancelledError:
            if task not in self._revoked:
                raise
            task.uncancel()
            raise RpcError(Code.UNAVAILABLE, "the token's rights have changed") from None
        finally:
            del self._calls[task]
            self._revoked.discard(task)
