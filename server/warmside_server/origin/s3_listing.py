"""Lists S3 folders with botocore, a page at a time.

obstore loads a whole folder at once, and refuses it if one key is like `a//b` or `Icon\\r`.
"""

import asyncio
import os
import re
import ssl
import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future
from contextlib import contextmanager
from datetime import datetime
from typing import Any, TypeVar

from botocore import UNSIGNED, config, exceptions, parsers, session

from warmside.errors import NotFound, PermissionDenied, Unavailable
from warmside.wire.clock import now
from warmside_server.origin.adapter import Child

T = TypeVar("T")

_UNUSABLE_NAME = re.compile(r"[\x00-\x1f\x7f]|^\.{0,2}$")
_SECONDS = 60
_IDLE_SECONDS = 2.0
"""A firewall may drop an idle connection without a word."""


def is_on(variable: str, *, default: bool = False) -> bool:
    return os.environ.get(variable, str(default)).lower() in ("1", "true", "on", "yes", "y")


class S3Lister:
    def __init__(self, settings: Mapping[str, Any], prefix: str) -> None:
        """`settings` are obstore's. They lack what it took from the environment, where botocore uses other names."""
        self._bucket, self._prefix = settings["bucket"], prefix
        self._session = session.Session()
        # The default parser of times costs more than all the rest of a listing.
        self._session.get_component("response_parser_factory").set_parser_defaults(timestamp_parser=str)
        self._lock = threading.Lock()
        self._idle: list[tuple[Any, float]] = []
        """Clients with one connection each, and the time of its last use. The most recent is last."""
        self._endpoint = settings.get("endpoint") or _first_set(
            "AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"
        )
        if (is_virtual := is_on("AWS_VIRTUAL_HOSTED_STYLE_REQUEST")) and self._endpoint:
            self._endpoint = self._endpoint.replace(f"//{self._bucket}.", "//")  # botocore adds the bucket itself.
        self._options = {
            "region_name": settings.get("region") or _first_set("AWS_REGION", "AWS_DEFAULT_REGION") or "us-east-1",
            "endpoint_url": self._endpoint,
            "verify": _first_set("AWS_CA_BUNDLE") or ssl.get_default_verify_paths().cafile,
            "aws_access_key_id": settings.get("access_key_id"),
            "aws_secret_access_key": settings.get("secret_access_key"),
            "config": config.Config(
                read_timeout=_SECONDS,
                retries={"max_attempts": 1},
                s3={"addressing_style": "virtual" if is_virtual else "path"},
                signature_version=UNSIGNED if is_on("AWS_SKIP_SIGNATURE") else "s3v4",
                ignore_configured_endpoint_urls=True,
            ),
        }

    async def scan(self, folder: str, consume: Callable[[Iterator[Child]], T]) -> T:
        outcome: Future[T] = Future()

        def run() -> None:
            if outcome.set_running_or_notify_cancel():
                try:
                    outcome.set_result(self._scan(folder, consume))
                except Exception as error:
                    outcome.set_exception(error)

        # A pool's thread would keep the process from ending while S3 is silent.
        threading.Thread(target=run, name="s3", daemon=True).start()
        return await asyncio.wrap_future(outcome)

    def _scan(self, folder: str, consume: Callable[[Iterator[Child]], T]) -> T:
        if (self._endpoint or "").lower().startswith("http:") and not is_on("AWS_ALLOW_HTTP", default=True):
            raise Unavailable("AWS_ALLOW_HTTP forbids the origin's endpoint")
        try:
            with self._client() as client:
                return consume(self._children(client, folder))
        except exceptions.ClientError as error:
            if (code := error.response.get("Error", {}).get("Code")) == "AccessDenied":
                raise PermissionDenied(f"the server may not list {folder!r}") from None
            raise Unavailable(f"listing it failed with {code}") from None
        except (exceptions.BotoCoreError, parsers.ResponseParserError, ValueError) as error:
            raise Unavailable(f"listing it failed with {type(error).__name__}") from None

    @contextmanager
    def _client(self) -> Iterator[Any]:
        with self._lock:
            while self._idle and now() > self._idle[0][1] + _IDLE_SECONDS:
                self._idle.pop(0)[0].close()
            client = self._idle.pop()[0] if self._idle else self._session.create_client("s3", **self._options)
        try:
            yield client
        finally:
            with self._lock:
                self._idle.append((client, now()))

    def _children(self, client: Any, folder: str) -> Iterator[Child]:
        start, exists = "".join(f"{part}/" for part in (self._prefix, folder) if part), not folder
        for page in client.get_paginator("list_objects_v2").paginate(Bucket=self._bucket, Prefix=start, Delimiter="/"):
            for item in (*page.get("CommonPrefixes", ()), *page.get("Contents", ())):
                exists = True
                # A key that is only the prefix is the marker that consoles make for an empty folder.
                if key := item.get("Prefix", item.get("Key")).removeprefix(start):
                    yield _child(key, item)
        if not exists:
            raise NotFound(f"there is no folder {folder!r}")


def _child(key: str, item: Mapping[str, Any]) -> Child:
    if _UNUSABLE_NAME.search(name := key.removesuffix("/")):
        return Child(key, problem="its S3 key has a control character, or a part that is empty, '.' or '..'")
    if "Prefix" in item:
        return Child(name, is_folder=True)
    return Child(
        name, False, item.get("Size", 0), int(datetime.fromisoformat(item["LastModified"]).timestamp()) * 10**9
    )


def _first_set(*variables: str) -> str | None:
    return next(filter(None, map(os.environ.get, variables)), None)
