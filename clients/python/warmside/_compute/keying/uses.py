"""How a function uses a variable that it captures, read from its bytecode. This tells a counter from an input.

Only exact sequences of instructions are recognised. Any other use counts as a read.
"""

import dis
import functools
from collections import deque
from collections.abc import Iterator, Mapping
from enum import Flag, auto
from numbers import Number
from types import CodeType, FunctionType
from typing import Any

from warmside._compute.introspection import cached_by_class

WHOLE = object()
"""Stands for the variable itself, where a member is one of its attributes or its items."""

_NOISE = ("EXTENDED_ARG", "NOP", "NOT_TAKEN")
_CONSTANTS = ("LOAD_CONST", "LOAD_SMALL_INT")
_ATTRIBUTES = ("LOAD_ATTR", "LOAD_METHOD")
_PUSHES = ("LOAD_CONST", "LOAD_SMALL_INT", "LOAD_FAST", "LOAD_DEREF", "LOAD_GLOBAL", "PUSH_NULL")
_TRUTH_TESTS = ("POP_JUMP", "TO_BOOL", "UNARY_NOT")
_ADDING_METHODS = ("append", "appendleft", "extend", "add", "update")
_JUMPS = frozenset(dis.hasjrel + dis.hasjabs)

Steps = list[dis.Instruction]


class Use(Flag):
    NONE = 0
    READ = auto()
    MEASURED = auto()
    """Its length or its truth is read, or the next item of an iterator."""
    COLLECTED = auto()
    """It gets another item, or an iterator is advanced."""
    ASSIGNED = auto()
    INCREMENTED = auto()


class Uses:
    def __init__(self, by_member: dict[Any, Use]) -> None:
        self.by_member = by_member
        self.changes_members = any(use & ~(Use.READ | Use.MEASURED) for use in by_member.values())

    def is_counter(self, member: Any, value: Any) -> bool:
        """Whether the function keeps count in it, or writes to it and reads no more than its length."""
        use = self.by_member.get(member, Use.NONE)
        numbers = value.values() if isinstance(value, Mapping) else [value]
        if use & Use.INCREMENTED and all(isinstance(number, Number) for number in numbers):
            return True
        if self._all_uses_of(member) & Use.READ:
            return False
        is_collection = isinstance(value, (list, set, dict, deque, bytearray, Iterator))
        return bool(use & (Use.ASSIGNED | Use.INCREMENTED) or (use & Use.COLLECTED and is_collection))

    def is_looked_at(self, member: Any) -> bool:
        """Whether a counter's value may reach the result."""
        return bool(self._all_uses_of(member) & (Use.READ | Use.MEASURED))

    def _all_uses_of(self, member: Any) -> Use:
        members = self.by_member if member is WHOLE else (member, WHOLE)
        return functools.reduce(Use.__or__, (self.by_member.get(each, Use.NONE) for each in members), Use.NONE)


@functools.lru_cache(maxsize=4096)
def uses_of(code: CodeType, variable: str) -> Uses:
    by_member: dict[Any, Use] = {}
    for member, use in _scan(code, variable):
        by_member[member] = by_member.get(member, Use.NONE) | use
    return Uses(by_member)


@functools.lru_cache(maxsize=1024)
def globals_of(code: CodeType) -> frozenset[str]:
    return frozenset(_names_in(code, "LOAD_GLOBAL"))


@cached_by_class
def changed_by_methods(kind: type) -> frozenset[str]:
    """The attributes that an object's own work may change, unlike its constructor and its setters."""
    return frozenset(
        attribute
        for owner in kind.__mro__
        for name, method in vars(owner).items()
        if isinstance(method, FunctionType) and not name.startswith(("__init__", "__post_init__", "set_"))
        for attribute in _names_in(getattr(method, "__wrapped__", method).__code__, "STORE_ATTR")
    )


def _names_in(code: CodeType, operation: str) -> Iterator[str]:
    yield from (step.argval for step in dis.get_instructions(code) if step.opname == operation)
    for inner in _inner_code(code):
        yield from _names_in(inner, operation)


def _inner_code(code: CodeType) -> list[CodeType]:
    return [constant for constant in code.co_consts if isinstance(constant, CodeType)]


def _scan(code: CodeType, variable: str) -> Iterator[tuple[Any, Use]]:
    steps = [step for step in dis.get_instructions(code) if step.opname not in _NOISE]
    for place, step in enumerate(steps):
        if step.argval != variable:
            continue
        if step.opname in ("STORE_DEREF", "STORE_GLOBAL"):
            yield WHOLE, _assignment(steps[place - 1])
        elif step.opname in ("LOAD_DEREF", "LOAD_GLOBAL"):
            after = steps[place + 1 :] + steps[-1:] * 2
            operator, store = [*_after_operand(after), *steps[-1:] * 2][:2]
            if not (_is_sum(operator) and store.opname.startswith("STORE_") and store.argval == variable):  # x += ...
                yield _member_and_use(steps[place - 1], after)
    for inner in _inner_code(code):
        yield from _scan(inner, variable)


def _member_and_use(before: dis.Instruction, after: Steps) -> tuple[Any, Use]:
    first, second = after[:2]
    if first.opname == "STORE_ATTR":  # x.name = ...
        return first.argval, _assignment(before)
    if _copies(first, 1) and second.opname == "LOAD_ATTR":  # x.name += ...
        return second.argval, Use.INCREMENTED
    if first.opname in _ATTRIBUTES and first.argval not in (*_ADDING_METHODS, "count"):  # x.name
        return first.argval, _use(before, after[1:])
    if first.opname in _CONSTANTS and type(first.argval) in (str, int):
        if second.opname == "STORE_SUBSCR":  # x["name"] = ...
            return first.argval, _assignment(before)
        if _copies(second, 2):  # x["name"] += ...
            return first.argval, Use.INCREMENTED
        if _is_subscript(second):  # x["name"]
            return first.argval, _use(before, after[2:])
    return WHOLE, _use(before, after)


def _use(before: dis.Instruction, after: Steps) -> Use:
    first = after[0]
    if first.opname in _ATTRIBUTES:
        return (
            Use.COLLECTED if first.argval in _ADDING_METHODS else Use.MEASURED if first.argval == "count" else Use.READ
        )
    if first.opname.startswith(_TRUTH_TESTS):
        return Use.MEASURED
    if first.opname in ("PRECALL", "CALL", "CALL_FUNCTION") and first.arg == 1:
        return {"len": Use.MEASURED, "next": Use.MEASURED | Use.COLLECTED}.get(_global_in(before), Use.READ)
    if rest := _after_operand(after):
        if rest[0].opname == "STORE_SUBSCR":  # x[key] = ...
            return Use.COLLECTED | (_assignment(before) & Use.INCREMENTED)
        if _copies(rest[0], 2):  # x[key] += ...
            return Use.INCREMENTED
        if _is_subscript(rest[0]) and rest[1].opname in _ATTRIBUTES and rest[1].argval in _ADDING_METHODS:
            return Use.COLLECTED
    return Use.READ


def _after_operand(steps: Steps) -> Steps:
    """If the steps put one operand on top of a value, and then use both: the rest, from that use on."""
    depth = 0
    for place, step in enumerate(steps):
        takes_two = step.opname == "STORE_SUBSCR" or _copies(step, 2) or _is_subscript(step) or _is_sum(step)
        if takes_two and depth == 1:
            return steps[place:]
        depth += dis.stack_effect(step.opcode, step.arg)
        if (
            depth < 1
            or step.opcode in _JUMPS
            or step.opname == "SWAP"
            or not (place or step.opname.startswith(_PUSHES))
        ):
            break
    return []


def _copies(step: dis.Instruction, count: int) -> bool:
    return (step.opname, step.arg) == ("COPY", count) or step.opname == ("DUP_TOP", "DUP_TOP_TWO")[count - 1]


def _is_subscript(step: dis.Instruction) -> bool:
    return step.opname == "BINARY_SUBSCR" or (step.opname, step.argrepr) == ("BINARY_OP", "[]")


def _is_sum(step: dis.Instruction) -> bool:
    is_operator = step.opname == "BINARY_OP" and step.argrepr in ("+", "+=", "-", "-=")
    return is_operator or step.opname in ("BINARY_ADD", "INPLACE_ADD", "BINARY_SUBTRACT", "INPLACE_SUBTRACT")


def _global_in(step: dis.Instruction) -> str:
    return step.argval if step.opname == "LOAD_GLOBAL" else ""


def _assignment(value: dis.Instruction) -> Use:
    """`value` is the last step that made the value."""
    return Use.ASSIGNED | Use.INCREMENTED if _is_sum(value) else Use.ASSIGNED
