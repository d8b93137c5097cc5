"""Lists an S3 folder with botocore. obstore refuses a whole listing if one key is like `a//b` or `Icon\\r`."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from warmside.errors import Unavailable
from warmside.v1.files_pb2 import FolderEntry, SkippedEntry
from warmside_server.origin.adapter import Listing, child_path, folder_entry

_UNUSABLE_NAME = re.compile(r"[\x00-\x1f\x7f]|^\.{0,2}$")
_SECONDS = 60


def list_plainly(settings: Mapping[str, Any], prefix: str, folder: str) -> Listing:
    """`settings` are obstore's. It blocks, so run it on a thread."""
    # Imported late, because it is slow to import, and few buckets need it.
    from botocore import config, exceptions, session

    start = "".join(f"{part}/" for part in (prefix, folder) if part)
    try:
        client = session.Session().create_client(
            "s3",
            settings.get("region"),
            endpoint_url=settings.get("endpoint"),
            aws_access_key_id=settings.get("access_key_id"),
            aws_secret_access_key=settings.get("secret_access_key"),
            aws_session_token=settings.get("session_token"),
            config=config.Config(read_timeout=_SECONDS, retries={"max_attempts": 1}, s3={"addressing_style": "path"}),
        )
        pages = client.get_paginator("list_objects_v2").paginate(Bucket=settings["bucket"], Prefix=start, Delimiter="/")
        return [entry for page in pages for entry in _entries(page, start, folder)]
    except (exceptions.BotoCoreError, exceptions.ClientError) as error:
        raise Unavailable(f"listing it failed with {type(error).__name__}") from None


def _entries(page: Mapping[str, Any], start: str, folder: str) -> Iterator[FolderEntry | SkippedEntry]:
    for item in (*page.get("CommonPrefixes", ()), *page.get("Contents", ())):
        is_folder = "Prefix" in item
        key = item["Prefix" if is_folder else "Key"].removeprefix(start)
        if not key:  # The marker that consoles make for an empty folder.
            continue
        if _UNUSABLE_NAME.search(name := key.removesuffix("/")):
            reason = "its S3 key has a control character, or a part that is empty, '.' or '..'"
            yield SkippedEntry(path=child_path(folder, key), reason=reason)
        else:
            modified_ns = 0 if is_folder else int(item["LastModified"].timestamp()) * 10**9
            yield folder_entry(folder, name, is_folder=is_folder, size=item.get("Size", 0), modified_ns=modified_ns)
