"""Fail if a program written against a release could break: check_api.py RELEASED_FOLDER [CURRENT_FOLDER]

Each folder contains a `warmside` package. griffe reads both without importing them.
"""

import sys
from collections.abc import Iterator
from pathlib import Path

import griffe

CURRENT = Path(__file__).resolve().parent.parent / "clients/python"
INTERNAL = ("hosting", "wire", "v1")  # `buf breaking` guards v1.
COMPATIBLE_CHANGES = {
    # The default () became None, so that an explicit () can mean "no tags".
    ("invalidate", "tags", griffe.BreakageKind.PARAMETER_CHANGED_DEFAULT),
    # The default is still 10 s, except for the calls that wait for the origin.
    ("__init__", "timeout", griffe.BreakageKind.PARAMETER_CHANGED_DEFAULT),
    # The default is still 15 minutes, except for a folder's link.
    ("url", "expires", griffe.BreakageKind.PARAMETER_CHANGED_DEFAULT),
    # `**terms` became `**options`, and no caller can use that name.
    ("run_once", "terms", griffe.BreakageKind.PARAMETER_REMOVED),
    ("run_once_result", "terms", griffe.BreakageKind.PARAMETER_REMOVED),
}


def load(folder: Path) -> griffe.Module:
    package = griffe.load("warmside", search_paths=[folder], allow_inspection=False, try_relative_path=False)
    for name in package.members.keys() & INTERNAL:
        package[name].public = False
    return package


def export_returned_classes(released: griffe.Module, current: griffe.Module) -> None:
    """Programs also use classes that the release returned but did not export, such as the type of `cache.files`."""
    for folder in ("_sync", "_async"):
        for module in released[folder].modules.values():
            for name, found in module.members.items():
                if not found.is_alias and name in current.exports and name not in released.exports:
                    released.set_member(name, griffe.Alias(name, found))
                    released.exports.append(name)


def breakages(released: griffe.Module, current: griffe.Module) -> Iterator[str]:
    export_returned_classes(released, current)
    for found in griffe.find_breaking_changes(released, current):
        # For an attribute, griffe compares the source of its initial value, which no caller depends on.
        if found.kind is griffe.BreakageKind.ATTRIBUTE_CHANGED_VALUE:
            continue
        if (found.obj.name, getattr(found.old_value, "name", None), found.kind) not in COMPATIBLE_CHANGES:
            yield f"{found.obj.path}: {found.kind.value}: {found.old_value}"


def main(released: str, current: str | Path = CURRENT) -> None:
    if found := sorted(set(breakages(load(Path(released)), load(Path(current))))):
        sys.exit("\n".join(["These changes would break programs written against the release:", *found]))


if __name__ == "__main__":
    main(*sys.argv[1:])
