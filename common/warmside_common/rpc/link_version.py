"""A sidecar and a server work together only if they speak the same version of the Link."""

from warmside.errors import Unavailable

LINK_VERSION = 2
"""Raise it in a release whose sidecars or servers would misread those of the release before."""


def check_link_versions(*, sidecar: int, server: int) -> None:
    if sidecar != server:
        older, newer = ("sidecar", "server") if sidecar < server else ("server", "sidecar")
        raise Unavailable(f"the {older} is of an earlier Warmside release than the {newer}: upgrade the {older}")
