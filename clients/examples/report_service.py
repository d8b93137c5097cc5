"""A small service that sells reports and chat answers for credits, and survives retries and races.

warmside up --origin ~/reports
python report_service.py [--port 8000] [--changeover 2027-02-04 ...]
"""

import argparse
import json
import socket
from contextlib import suppress
from datetime import date, datetime, timedelta, timezone

import stand_in
from aiohttp import web

import warmside
from warmside import AsyncClient, Reservation, envelopes, keys

RULES_VERSION = "2027.1"
REWARD, DAILY_CAP, COOLDOWN = 10, 30, timedelta(minutes=60)
CHANGEOVERS = web.AppKey("changeovers", list)
STATUSES = {
    warmside.InvalidArgument: 400,
    warmside.Conflict: 409,
    warmside.RequestMismatch: 422,
    warmside.LimitReached: 429,
    warmside.Error: 503,
}

cache = AsyncClient(namespace="report-cache")
store = AsyncClient(namespace="reports")  # Made durable at the start.
routes = web.RouteTableDef()


@web.middleware
async def signed(request: web.Request, handler) -> web.Response:
    """Handlers return plain data. Every response is an envelope, checked as the very bytes that leave."""
    try:
        status, payload = 200, await handler(request)
    except web.HTTPException as error:
        status, payload = error.status, {"error": error.text}
    except warmside.Error as error:
        status = next(status for kind, status in STATUSES.items() if isinstance(error, kind))
        payload = {"error": str(error), "retry_after": getattr(error, "retry_after", None)}
    except (KeyError, TypeError, ValueError) as error:
        status, payload = 400, {"error": f"the request is malformed: {error!r}"}
    body = json.dumps(envelopes.sign(payload)).encode()
    if not envelopes.verify(json.loads(body)):
        raise web.HTTPInternalServerError
    return web.Response(status=status, body=body, content_type="application/json")


@routes.post("/reports")
async def report(request: web.Request) -> dict:
    body = await request.json()
    inputs = {"profile": body["profile"], "month": body.get("month"), "rules": RULES_VERSION}
    profile_id = inputs["profile"]["id"]

    async def make() -> dict:
        content = stand_in.write_report(inputs)
        files = {"json": keys.canonical_json(content), "pdf": stand_in.render_pdf(content["text"])}
        made = {}
        for kind, data in files.items():
            path = keys.for_object(
                "snapshots/report/{id}/{yyyy}/{mm}/r_{timestamp}_{sha8}." + kind, data, id=profile_id
            )
            stored = await store.files.put(path, data, retention=timedelta(days=90))
            made[kind] = {"path": path, "sha256": stored.sha256}
        return made

    today = datetime.now(timezone.utc).date()
    result = await store.get_or_compute_result(
        f"report:{keys.of(inputs)}",
        make,
        ttl=timedelta(days=30),
        tags=[f"profile:{profile_id}", f"rules:{RULES_VERSION}"],
        refresh=bool(inputs["month"]) and any(abs((day - today).days) <= 2 for day in request.app[CHANGEOVERS]),
    )
    links = {kind: file | {"url": await store.files.url(file["path"])} for kind, file in result.value.items()}
    return {"cached": result.cached, **links}


@routes.post("/invalidate/{what:profile|rules}/{name}")
async def invalidate(request: web.Request) -> dict:
    await store.invalidate(tag="{what}:{name}".format_map(request.match_info))
    return {}


@routes.post("/chat")
async def chat(request: web.Request) -> dict:
    body = await request.json()
    asked = {"model": stand_in.NAME, "prompt": body["prompt"], "context": body.get("context", "")}
    result = await cache.get_or_compute_result(
        f"chat:{keys.of(asked)}", lambda: stand_in.answer(asked["prompt"], asked["context"]), ttl=timedelta(hours=24)
    )
    return {"answer": result.value, "cached": result.cached}


@routes.get("/balance/{user}")
async def balance(request: web.Request) -> dict:
    user = request.match_info["user"]

    async def add_up() -> int:
        return sum((await store.get(f"account:{user}", {})).values())

    result = await store.get_or_compute_result(f"balance:{user}", add_up, ttl=60)
    return {"credits": result.value, "cached": result.cached}


async def book(user: str, entry: str, credits: int) -> None:
    """Add an entry to an account, under a name, so that booking it again changes nothing. 0 cancels it for good.

    Unless it raises OutcomeUnknown, an error means that nothing was booked.
    """
    lease = await store.lock(f"account:{user}", wait=10)
    try:
        entries = await store.get(f"account:{user}", {})
        entries[entry] = credits and entries.get(entry, credits)
        if sum(entries.values()) < 0:
            raise web.HTTPPaymentRequired(text="not enough credits")
        await store.set(f"account:{user}", entries, fence=lease)
    finally:
        with suppress(warmside.LockLost):  # The fenced write has already shown whether the lock was held.
            await lease.release()
        with suppress(warmside.Unavailable):  # Then the balance that is shown may be up to 60 s old.
            await store.delete(f"balance:{user}")


def idempotency_key(body: dict) -> str:
    if len(body["key"]) < 16:
        raise web.HTTPBadRequest(text="an idempotency key has at least 16 characters")
    return body["key"]


@routes.post("/rewards")
async def reward(request: web.Request) -> dict:
    body = await request.json()
    user, key = body["user"], idempotency_key(body)

    async def grant() -> int:
        # If anything in the block fails, both charges are taken back, and the key is released.
        async with (
            store.counters.charge(f"cooldown:{keys.of([user, body['ad']])}", 1, 1, COOLDOWN, request_id=key),
            store.counters.charge(f"daily:{user}", REWARD, DAILY_CAP, timedelta(days=1), request_id=key),
        ):
            if not stand_in.was_watched(body["proof"]):
                raise web.HTTPForbidden(text="the ad was not watched")
            try:
                await book(user, f"reward:{key}", REWARD)
                return REWARD
            except warmside.OutcomeUnknown as error:
                unknown = error
        raise unknown  # The credits may be there, so the charges stay for the retry.

    # Each step of `grant` is safe to retry under one key, so a dead worker's request may be taken over.
    once = await store.run_once_result(key, grant, scope="reward", owner=user, request=body, on_lapse="retry")
    return {"granted": once.value, "replayed": once.replayed}


@routes.post("/spend/reserve")
async def reserve(request: web.Request) -> dict:
    body = await request.json()
    user, credits = body["user"], body["credits"]
    if not isinstance(credits, int) or credits < 1:
        raise web.HTTPBadRequest(text="credits is a whole number above 0")
    try:
        # A client that has lost the answer asks again, and gets the same reservation.
        reserved = await store.idempotency.reserve(
            idempotency_key(body), scope="spend", owner=user, request=credits, lease=timedelta(minutes=10), resume=True
        )
    except warmside.Released:
        return {"state": "released"}
    if not reserved.replayed:
        try:
            await book(user, f"spend:{reserved.id}", -credits)
        except web.HTTPPaymentRequired:  # The same key may be tried again with more credits.
            await cancel(reserved, remember=False)
            raise
    state = "finalized" if reserved.replayed else "reserved"
    return {"state": state, "reservation": reserved.id, "replayed": reserved.replayed, "receipt": reserved.response}


async def cancel(reserved: Reservation, *, remember: bool) -> bool:
    if released := await store.idempotency.release(reserved, remember=remember):
        await book(reserved.owner, f"spend:{reserved.id}", 0)
    return released


@routes.post("/spend/{step:finalize|release}")
async def settle(request: web.Request) -> dict:
    body = await request.json()
    reserved = Reservation(body["key"], "spend", body["user"], body["reservation"])
    if request.match_info["step"] == "finalize":
        return {"receipt": (await store.idempotency.finalize(reserved, body.get("receipt"))).response}
    return {"released": await cancel(reserved, remember=True)}  # A late duplicate must not spend again.


async def serve(changeovers: list[date], listener: socket.socket) -> web.Application:
    await store.namespaces.update(store.namespace, durable=True)
    app = web.Application(middlewares=[signed])
    app[CHANGEOVERS] = changeovers
    app.add_routes(routes)
    print(f"http://127.0.0.1:{listener.getsockname()[1]}", flush=True)
    return app


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--port", type=int, default=8000)
    parser.add_argument("--changeover", type=date.fromisoformat, action="append", default=[], metavar="DATE")
    options = parser.parse_args()
    with socket.create_server(("127.0.0.1", options.port)) as listener:
        web.run_app(serve(options.changeover, listener), sock=listener, print=None)
