"""How a function uses a variable that it captures, read from its bytecode. This tells a counter from an input.

A use that is not recognised counts as a read. So a new Python can only put more into a key, and never less.
"""

import dis
import functools
from collections import deque
from collections.abc import Iterator, Mapping
from enum import Flag, auto
from types import CodeType
from typing import Any

WHOLE = object()
"""Stands for the variable itself, where a member is one of its attributes or its items."""

_NOISE = ("EXTENDED_ARG", "NOP", "PRECALL", "PUSH_NULL", "NOT_TAKEN")
_LOADS = ("LOAD_DEREF", "LOAD_GLOBAL")
_OPERANDS = ("LOAD_CONST", "LOAD_SMALL_INT", "LOAD_FAST", "LOAD_DEREF", "LOAD_GLOBAL")
_CONSTANTS = ("LOAD_CONST", "LOAD_SMALL_INT")
_ATTRIBUTES = ("LOAD_ATTR", "LOAD_METHOD")
_COPIES = ("COPY", "DUP_TOP")
_TRUTH_TESTS = ("POP_JUMP", "TO_BOOL", "UNARY_NOT")
_ADDING_METHODS = ("append", "appendleft", "extend", "add", "update")


class Use(Flag):
    NONE = 0
    READ = auto()
    MEASURED = auto()
    """Only its length or its truth."""
    COLLECTED = auto()
    """It gets another item, or an iterator is advanced."""
    ASSIGNED = auto()
    INCREMENTED = auto()


class Uses:
    def __init__(self, by_member: dict[Any, Use]) -> None:
        self.by_member = by_member
        self.whole = by_member.get(WHOLE, Use.NONE)
        self.changes_members = any(use & ~(Use.READ | Use.MEASURED) for use in by_member.values())

    def is_counter(self, member: Any, value: Any) -> bool:
        """Whether the function keeps count in it, or writes to it and never reads it."""
        use = self.by_member.get(member, Use.NONE)
        if use & Use.INCREMENTED:
            numbers = value.values() if isinstance(value, Mapping) else [value]
            if all(type(number) in (int, float) for number in numbers):
                return True
        readers = self.by_member.values() if member is WHOLE else (use, self.whole)
        if any(reader & Use.READ for reader in readers):
            return False
        is_collection = isinstance(value, (list, set, dict, deque, bytearray, Iterator))
        return bool(use & Use.ASSIGNED or (use & Use.COLLECTED and is_collection))


@functools.lru_cache(maxsize=4096)
def uses_of(code: CodeType, variable: str) -> Uses:
    by_member: dict[Any, Use] = {}
    for member, use in _scan(code, variable):
        by_member[member] = by_member.get(member, Use.NONE) | use
    return Uses(by_member)


@functools.lru_cache(maxsize=1024)
def globals_of(code: CodeType) -> frozenset[str]:
    own = (step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL")
    return frozenset(own).union(*map(globals_of, _inner_code(code)))


def _inner_code(code: CodeType) -> list[CodeType]:
    return [constant for constant in code.co_consts if isinstance(constant, CodeType)]


def _scan(code: CodeType, variable: str) -> Iterator[tuple[Any, Use]]:
    steps = [step for step in dis.get_instructions(code) if step.opname not in _NOISE]
    for place, step in enumerate(steps):
        if step.argval != variable:
            continue
        if step.opname in ("STORE_DEREF", "STORE_GLOBAL"):
            yield WHOLE, _assignment(steps[place - 1])
        elif step.opname in _LOADS:
            yield _member_and_use(steps[place - 1], [*steps[place + 1 : place + 5], *steps[-1:] * 4])
    for inner in _inner_code(code):
        yield from _scan(inner, variable)


def _member_and_use(before: dis.Instruction, after: list[dis.Instruction]) -> tuple[Any, Use]:
    first, second = after[:2]
    if first.opname == "STORE_ATTR":  # x.name = ...
        return first.argval, _assignment(before)
    if first.opname in _COPIES and second.opname == "LOAD_ATTR":  # x.name += ...
        return second.argval, Use.INCREMENTED | Use.READ
    if first.opname in _ATTRIBUTES and first.argval not in (*_ADDING_METHODS, "count"):  # x.name
        return first.argval, _use(before, after[1:])
    if first.opname in _CONSTANTS and type(first.argval) in (str, int):
        if second.opname == "STORE_SUBSCR":  # x["name"] = ...
            return first.argval, _assignment(before)
        if second.opname.startswith(_COPIES):  # x["name"] += ...
            return first.argval, Use.INCREMENTED | Use.READ
        if second.opname == "BINARY_SUBSCR" or second.argrepr == "[]":  # x["name"]
            return first.argval, _use(before, after[2:])
    return WHOLE, _use(before, after)


def _use(before: dis.Instruction, after: list[dis.Instruction]) -> Use:
    first, second = after[:2]
    if first.opname in _ATTRIBUTES:
        return (
            Use.COLLECTED if first.argval in _ADDING_METHODS else Use.MEASURED if first.argval == "count" else Use.READ
        )
    if first.opname.startswith(_OPERANDS) and second.opname == "STORE_SUBSCR":  # x[key] = ...
        return Use.COLLECTED | (_assignment(before) & Use.INCREMENTED)
    if first.opname.startswith(_OPERANDS) and second.opname.startswith(_COPIES):  # x[key] += ...
        return Use.INCREMENTED | Use.READ
    if before.opname == "LOAD_GLOBAL" and first.opname.startswith("CALL") and before.argval in ("len", "next"):
        return Use.MEASURED if before.argval == "len" else Use.COLLECTED
    return Use.MEASURED if first.opname.startswith(_TRUTH_TESTS) else Use.READ


def _assignment(value: dis.Instruction) -> Use:
    """`value` is the last step that made the value."""
    is_sum = value.opname.endswith(("_ADD", "_SUBTRACT")) or value.argrepr in ("+", "+=", "-", "-=")
    return Use.ASSIGNED | Use.INCREMENTED if is_sum else Use.ASSIGNED
