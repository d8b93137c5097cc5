"""Stands before every gRPC method, and ends the open calls of a token whose rights have changed."""

import asyncio
import inspect
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any

import grpc

from warmside.errors import Error
from warmside.wire.credentials import CALL_KINDS
from warmside.wire.status import NOT_APPLIED
from warmside_common.process.http import bearer_token
from warmside_common.rpc.router import Context, abort
from warmside_server.access import rules
from warmside_server.access.rights import Rights, caller
from warmside_server.access.tokens import Tokens


class Guard(grpc.aio.ServerInterceptor):
    def __init__(self, tokens: Tokens) -> None:
        self._tokens = tokens
        self._guarded: dict[str, Any] = {}
        self._calls: dict[asyncio.Task[Any], Rights] = {}
        self._revoked: set[asyncio.Task[Any]] = set()

    def follow_tokens(self) -> None:
        if ended := self._tokens.refresh():
            for task in [task for task, rights in self._calls.items() if rights in ended]:
                self._revoked.add(task)
                task.cancel()

    async def intercept_service(self, continuation: Callable[[Any], Awaitable[Any]], details: Any) -> Any:
        if details.method not in self._guarded:
            handler = await continuation(details)
            if handler is None or details.method in rules.OPEN:
                return handler
            kind = next(kind for kind in CALL_KINDS if getattr(handler, kind))
            self._guarded[details.method] = handler._replace(**{kind: self._before(details.method, handler, kind)})
        return self._guarded[details.method]

    def _before(self, method: str, handler: Any, kind: str) -> Callable[[Any, Context], Awaitable[Any]]:
        behaviour = getattr(handler, kind)

        async def serve(request: Any, context: Context) -> Any:
            task, rights = asyncio.current_task(), await self._admit(method, context)
            assert task
            self._calls[task] = rights
            caller.set(rights)
            try:
                if handler.request_streaming:
                    request = _checked(request, rules.RULES[method], rights)
                else:
                    rules.RULES[method](rights, request)
                if not inspect.isasyncgenfunction(behaviour):
                    return await behaviour(request, context)
                async for response in behaviour(request, context):
                    await context.write(response)
            except Error as error:
                await abort(context, error)
            except asyncio.CancelledError:
                if task not in self._revoked:
                    raise
                task.uncancel()
                await context.abort(grpc.StatusCode.UNAVAILABLE, "the token's rights have changed")
            finally:
                del self._calls[task]
                self._revoked.discard(task)

        return serve

    async def _admit(self, method: str, context: Context) -> Rights:
        given = next((value for name, value in context.invocation_metadata() or () if name == "authorization"), "")
        if (rights := self._tokens.rights_of(bearer_token(str(given)))) is None:
            reason = "the server does not know this token" if given else "the server needs a bearer token"
            await context.abort(grpc.StatusCode.UNAUTHENTICATED, reason, (NOT_APPLIED,))
        try:
            rights.need(method in rules.RULES, "to call a method that has no rule")
            rights.need(rights.sidecar or not method.startswith(rules.FOR_SIDECARS), "to act as a sidecar")
            rights.need(rights.peer or not method.startswith(rules.FOR_PEERS), "to act as a server")
        except Error as error:
            await abort(context, error)
        return rights


async def _checked(requests: AsyncIterator[Any], rule: rules.Rule, rights: Rights) -> AsyncIterator[Any]:
    async for request in requests:
        rule(rights, request)
        yield request
