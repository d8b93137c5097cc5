"""What a function's source says: its text, the names that it reads, and the variables that it only writes to."""

import ast
import copy
import functools
import hashlib
import linecache
from collections import Counter
from collections.abc import Iterator, Mapping
from types import CodeType, FunctionType
from typing import NamedTuple

_Function = ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda

_LOOPS = (ast.For, ast.AsyncFor, ast.While)
_WRITING_METHODS = ("add", "append", "appendleft", "clear", "discard", "extend", "insert", "setdefault", "update")


class Source(NamedTuple):
    digest: str
    """Of the text without comments and layout, or of the code object if there is no text."""
    globals: frozenset[str]
    """The global variables that it reads and does not assign."""
    attributes: frozenset[str]
    """Likewise the attributes, of any object."""
    only_written: frozenset[str] = frozenset()
    assignments: Mapping[str, str] = {}
    """For each global variable of its file, the statements that assign it, outside any function or class."""
    runs_once: bool = False
    """Whether the definition is outside any function and loop, so that it makes only one function."""
    has_namesake: bool = False
    is_decorated: bool = False
    has_memoize: bool = False


class _Definition(NamedTuple):
    node: _Function
    name: str
    runs_once: bool


class _File(NamedTuple):
    definitions: list[_Definition]
    names: Counter[str]
    codes: frozenset[CodeType]
    assignments: dict[str, str]


def source_of(function: FunctionType) -> Source:
    return _source_of(function.__code__, id(function.__code__))


@functools.lru_cache(maxsize=4096)
def _source_of(code: CodeType, identity: int) -> Source:
    """`identity` is for the cache, because equal code objects may come from different files."""
    codes = list(_nested_codes(code))
    attributes = frozenset(name for each in codes for name in each.co_names)
    globals_ = frozenset(
        name
        for each in codes
        for name in set(each.co_names).difference(each.co_varnames, each.co_cellvars, each.co_freevars)
    )
    linecache.checkcache(code.co_filename)
    file = _parse("".join(linecache.getlines(code.co_filename)))
    found = [each for each in file.definitions if _start_of(each.node) == (code.co_name, code.co_firstlineno)]
    if len(found) != 1:
        return Source(_digest_of_code(code), globals_, attributes, has_namesake=code.co_name == "<lambda>")
    [(node, name, runs_once)] = found
    decorators = [] if isinstance(node, ast.Lambda) else node.decorator_list
    below_memoize = _below_memoize(decorators)
    bare = _with_decorators(node, below_memoize)
    parts = list(ast.walk(bare))
    if code in file.codes:
        digest, globals_ = hashlib.sha256(ast.unparse(bare).encode()).hexdigest(), globals_ & _names_in(bare)
    else:  # The file has been edited since it was imported, or an import hook has rewritten the code.
        digest = _digest_of_code(code)
    if runs_once:
        globals_ = globals_.union(*map(_names_in, (node.args, *below_memoize)))
    return Source(
        digest,
        globals_.difference(*(part.names for part in parts if isinstance(part, ast.Global))),
        attributes - {part.attr for part in parts if isinstance(part, ast.Attribute) and not _is_read(part)},
        only_written=frozenset(code.co_freevars) - _names_read(parts),
        assignments=file.assignments,
        runs_once=runs_once,
        has_namesake=file.names[name] > 1,
        is_decorated=bool(below_memoize),
        has_memoize=len(below_memoize) < len(decorators),
    )


@functools.lru_cache(maxsize=16)
def _parse(text: str) -> _File:
    try:
        tree = ast.parse(text)
        module = compile(tree, "<source>", "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT, dont_inherit=True)
        definitions = list(_definitions_in(tree, "", runs_once=True))
    except (SyntaxError, ValueError, RecursionError):
        return _File([], Counter(), frozenset(), {})
    names = Counter(each.name for each in definitions if not _is_overload(each.node))
    assignments: dict[str, str] = {}
    for name, statement in _assignments_in(tree):
        assignments[name] = assignments.get(name, "") + ast.unparse(statement)
    return _File(definitions, names, frozenset(_nested_codes(module)), assignments)


def _assignments_in(scope: ast.AST) -> Iterator[tuple[str, ast.AST]]:
    for node in ast.iter_child_nodes(scope):
        if isinstance(node, (ast.Assign, ast.AnnAssign, ast.AugAssign)):
            targets = node.targets if isinstance(node, ast.Assign) else [node.target]
            yield from ((name, node) for target in targets for name in _names_in(target))
        elif not isinstance(node, _Function | ast.ClassDef | ast.expr):
            yield from _assignments_in(node)


def _definitions_in(scope: ast.AST, prefix: str, *, runs_once: bool) -> Iterator[_Definition]:
    for node in ast.iter_child_nodes(scope):
        if isinstance(node, _Function):
            name = prefix + _start_of(node)[0]
            yield _Definition(node, name, runs_once and not isinstance(node, ast.Lambda))
            yield from _definitions_in(node, f"{name}.", runs_once=False)
        else:
            inner = f"{prefix}{node.name}." if isinstance(node, ast.ClassDef) else prefix
            yield from _definitions_in(node, inner, runs_once=runs_once and not isinstance(node, _LOOPS))


def _start_of(node: _Function) -> tuple[str, int]:
    """The name and the first line, as the code object has them."""
    if isinstance(node, ast.Lambda):
        return "<lambda>", node.lineno
    return node.name, min(each.lineno for each in (node, *node.decorator_list))


def _is_overload(node: _Function) -> bool:
    return any(ast.unparse(each).endswith("overload") for each in getattr(node, "decorator_list", ()))


def _below_memoize(decorators: list[ast.expr]) -> list[ast.expr]:
    """The others do not affect the result, so a change of `ttl=` keeps what is stored."""
    names = [ast.unparse(each.func if isinstance(each, ast.Call) else each) for each in decorators]
    return decorators[max((at + 1 for at, name in enumerate(names) if name.endswith("memoize")), default=0) :]


def _with_decorators(node: _Function, decorators: list[ast.expr]) -> _Function:
    """It also loses its name, which `name=` may replace."""
    if not isinstance(node, ast.Lambda):
        node = copy.copy(node)
        node.name, node.decorator_list = "_", decorators
    return node


def _names_in(tree: ast.AST) -> set[str]:
    return {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}


def _is_read(node: ast.Name | ast.Attribute | ast.Subscript) -> bool:
    return isinstance(node.ctx, ast.Load)


def _names_read(parts: list[ast.AST]) -> set[str]:
    """Leaves out the names in `n += 1`, `counts[key] = 1`, and a statement like `calls[key].append(x)`."""
    written = set()
    for part in parts:
        match part:
            case ast.Expr(ast.Call(ast.Attribute(container, method))) if method in _WRITING_METHODS:
                written.add(_outermost(container))
            case ast.Subscript(container, ctx=ast.Store()):
                written.add(_outermost(container))
    return {part.id for part in parts if isinstance(part, ast.Name) and _is_read(part) and part not in written}


def _outermost(container: ast.expr) -> ast.expr:
    return _outermost(container.value) if isinstance(container, ast.Subscript) else container


def _nested_codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested_codes(constant)


def _digest_of_code(code: CodeType) -> str:
    """It does not depend on the file or the line, but it does on the version of Python."""
    constants = [
        _digest_of_code(each)
        if isinstance(each, CodeType)
        else sorted(map(ascii, each))
        if isinstance(each, frozenset)
        else each
        for each in code.co_consts
    ]
    handlers = getattr(code, "co_exceptiontable", b"")  # From Python 3.11 on.
    parts = code.co_code, handlers, code.co_names, code.co_varnames, code.co_freevars, constants
    return hashlib.sha256(ascii(parts).encode()).hexdigest()
