"""A FastAPI app whose prices are never stale, and whose orders are safe to retry.

warmside up
uvicorn fastapi_shop:app     # or: gunicorn --preload -w 4 -k uvicorn.workers.UvicornWorker fastapi_shop:app
"""

import os
import secrets
from contextlib import asynccontextmanager
from typing import Annotated

import stand_in
from fastapi import FastAPI, Header, HTTPException, Request
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import JSONResponse
from pydantic import BaseModel

import warmside

STATUSES = {
    warmside.InvalidArgument: 400,
    warmside.Conflict: 409,
    warmside.RequestMismatch: 422,
    warmside.LimitReached: 429,
}

# Nothing connects until its first use, and each forked worker then makes a connection of its own.
cache = warmside.AsyncClient(namespace="shop")
products = warmside.AsyncClient(namespace="durable")  # Stands in for your database.


@asynccontextmanager
async def lifespan(app: FastAPI):
    async with cache, products:
        yield


app = FastAPI(lifespan=lifespan)


class Product(BaseModel):
    price: int


class Page(BaseModel):
    price: int
    description: str


class Order(BaseModel):
    user: str
    product: str


@app.exception_handler(warmside.Error)
async def refuse(request: Request, error: warmside.Error) -> JSONResponse:
    status = next((status for kind, status in STATUSES.items() if isinstance(error, kind)), 503)
    return JSONResponse({"detail": str(error)}, status)


@cache.memoize(ttl=3600, tags=lambda name: [f"product:{name}"], cost=0.01)
async def page_of(name: str) -> Page:
    if (product := await products.get(f"product:{name}")) is None:
        raise HTTPException(404)
    return Page(**product, description=await run_in_threadpool(stand_in.answer, f"Describe {name}", ""))


@app.get("/products/{name}")
async def show(name: str) -> dict:
    result = await page_of.result(name)
    return {**result.value.model_dump(), "source": result.source, "worker": os.getpid()}


@app.put("/products/{name}", status_code=204)
async def change(name: str, product: Product) -> None:
    await products.set(f"product:{name}", product.model_dump())
    await cache.invalidate(tag=f"product:{name}")  # Once this returns, no worker on any host has the old page.


@app.post("/orders")
async def order(order: Order, idempotency_key: Annotated[str, Header()]) -> dict:
    async def place() -> dict:
        async with cache.counters.charge(f"orders:{order.user}", limit=3, ttl=60):
            return {"id": secrets.token_hex(8), "price": (await page_of(order.product)).price}

    return await cache.run_once(idempotency_key, place, scope="order", owner=order.user, request=order.product, wait=5)
