"""Fail if a program written against a release could break: check_api.py RELEASED_FOLDER [CURRENT_FOLDER]

Each folder contains a `warmside` package. griffe reads both without importing them.
"""

import sys
from collections.abc import Iterator
from pathlib import Path

import griffe

CURRENT = Path(__file__).resolve().parent.parent / "clients/python"
INTERNAL = ("wire", "v1")  # `buf breaking` guards v1.
COMPATIBLE_CHANGES = {
    # No version now means the function's source. A stored result stays in use.
    ("memoize", "version", griffe.BreakageKind.PARAMETER_CHANGED_DEFAULT),
    # No tags now means the entry's own.
    ("compare_and_set", "tags", griffe.BreakageKind.PARAMETER_CHANGED_DEFAULT),
}


def load(folder: Path) -> griffe.Module:
    package = griffe.load("warmside", search_paths=[folder], allow_inspection=False, try_relative_path=False)
    for name in package.members.keys() & INTERNAL:
        package[name].public = False
    return package


def breakages(released: griffe.Module, current: griffe.Module) -> Iterator[str]:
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
