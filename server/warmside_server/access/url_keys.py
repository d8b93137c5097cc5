"""Narrows the keys that sign URLs to the paths that a caller may read."""

from warmside.v1.media_link_pb2 import UrlKey
from warmside_common.files.urls import narrowed
from warmside_server.access.rights import UNCHECKED, caller


def keys_for_caller(keys: list[UrlKey]) -> list[UrlKey]:
    """With a wider key, the caller could have another host serve files that it may not read."""
    rights = caller.get()
    return keys if rights is UNCHECKED else [narrowed(key, folder) for key in keys for folder in rights.paths]
