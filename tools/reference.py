"""Write the Python reference from the docstrings, and fail on a public function that is not fully documented.

With `--check`, change nothing, and fail if the page differs.
"""

import re
import sys
from collections.abc import Iterator
from pathlib import Path

import griffe

ROOT = Path(__file__).resolve().parent.parent
PAGE = ROOT / "docs/python-reference.md"
INTRODUCTION = """\
<!-- Generated from the docstrings by `make generate`. Do not edit. -->
# Python reference

Import each class and module from `warmside`. In types, `Seconds` stands for a number or a `timedelta`.

`AsyncClient` has the same methods as `Client`, to be awaited. It returns `AsyncFile`, `AsyncLease` and so on, which
match the classes here. A call that opens something returns an `Opening`, for `await` or `async with`.
"""
SECTIONS = {
    "The client": "Client Memoized ComputeOptions OnceOptions Codec Tls Namespaces Watch",
    "Locks, idempotency and quotas": "Lease Locks Idempotency Counters",
    "Media": "Files File Stream Events Subscription",
    "Keys and envelopes": "keys envelopes",
}
RESULT_MODULES = ("results", "ledger_results", "media_results")
UNDOCUMENTED_METHODS = {"from_proto"}

Kind = griffe.DocstringSectionKind


class Undocumented(Exception):
    pass


def sections_of(item: griffe.Object) -> dict[Kind, list]:
    if not item.docstring:
        raise Undocumented(f"{item.path} has no docstring")
    return {part.kind: part.value for part in item.docstring.parse("google", warnings=False)}


def one_line(text: str) -> str:
    return " ".join(text.split())


def type_of(annotation: object) -> str:
    """Without the module prefixes that only the source needs."""
    return re.sub(r"\bio\.Outcome\[(\w+)\]|\b(?:warmside|io)\.", lambda match: match[1] or "", str(annotation))


def parameters_of(function: griffe.Function) -> list[griffe.Parameter]:
    return [parameter for parameter in function.parameters if parameter.name not in ("self", "cls")]


def signature(name: str, function: griffe.Function) -> str:
    parts, kinds = [], griffe.ParameterKind
    for parameter in parameters_of(function):
        stars = {kinds.var_positional: "*", kinds.var_keyword: "**"}.get(parameter.kind, "")
        if parameter.kind is kinds.keyword_only and not any(part.startswith("*") for part in parts):
            parts.append("*")
        parts.append(
            stars + parameter.name + ("" if stars or parameter.default is None else f"={default_of(parameter)}")
        )
    result = "" if function.name == "__init__" else f" -> {type_of(function.returns)}"
    return f"{name}({', '.join(parts)}){result}"


def default_of(parameter: griffe.Parameter) -> object:
    """The value of a named constant, or `...` for a sentinel."""
    default = parameter.default
    if isinstance(default, griffe.ExprName):
        value = parameter.function.modules_collection[default.canonical_path].value
        return "..." if isinstance(value, griffe.ExprCall) else value
    return default


def describe_call(name: str, function: griffe.Function, sections: dict[Kind, list]) -> Iterator[str]:
    described = {each.name.lstrip("*"): each.description for each in sections.get(Kind.parameters, ())}
    if differing := described.keys() ^ {parameter.name for parameter in parameters_of(function)}:
        raise Undocumented(f"{function.path}: its docstring and its parameters differ in {sorted(differing)}")
    results = [*sections.get(Kind.returns, ()), *sections.get(Kind.yields, ())]
    if str(function.returns) != "None" and not results and not sections[Kind.text].startswith("Return "):
        raise Undocumented(f"{function.path}: its docstring does not explain its result")
    yield f"```python\n{signature(name, function)}\n```"
    yield sections[Kind.text]
    lines = [f"- `{parameter}`: {one_line(text)}" for parameter, text in described.items()]
    if results:
        verb = "Yields" if Kind.yields in sections else "Returns"
        lines.append(f"- **{verb}:** {one_line(' '.join(each.description for each in results))}")
    lines += [
        f"- **Raises** `{each.annotation}`: {one_line(each.description)}" for each in sections.get(Kind.raises, ())
    ]
    yield "\n".join(lines)


def public_members(item: griffe.Object) -> list[griffe.Object]:
    """Those of its base classes come first, and each class's are in the order of its source."""
    owners = [*item.resolved_bases, item] if item.is_class else [item]
    found = [member for owner in owners for member in owner.members.values()]
    if item.is_module:
        found = [member for member in found if member.is_exported or not (member.is_alias or item.exports)]
    return [member for member in found if not member.name.startswith("_") and member.name not in UNDOCUMENTED_METHODS]


def describe(name: str, item: griffe.Object) -> Iterator[str]:
    yield f"### `{name}`"
    sections, members = sections_of(item), public_members(item)
    if Kind.parameters in sections:
        yield from describe_call(name, item["__init__"], sections)
    else:
        yield sections[Kind.text]
    attributes = {each.name: each.description for each in sections.get(Kind.attributes, ())}
    is_record = "dataclass" in item.labels
    for member in members:
        if member.is_attribute and member.name not in attributes and (is_record or member.docstring):
            attributes[member.name] = member.docstring.value if member.docstring else ""
    types = {it.name: f" (`{type_of(it.annotation)}`)" for it in members if it.is_attribute and it.annotation}
    rows = [
        f"- `{attribute}`{types.get(attribute, '')}{text and ': '}{one_line(text)}"
        for attribute, text in attributes.items()
    ]
    if rows:
        yield "Attributes:"
        yield "\n".join(rows)
    for function in (member for member in members if member.is_function):
        yield f"#### `{name}.{function.name}`"
        yield from describe_call(function.name, function, sections_of(function))


def page(package: griffe.Module) -> Iterator[str]:
    exported = {name: package[name] for name in package.exports if not name.startswith("Async") and name != "Opening"}
    errors = list(package["errors"].classes)
    results = [name for module in RESULT_MODULES for name, it in package[module].members.items() if not it.is_alias]
    groups = {title: names.split() for title, names in SECTIONS.items()}
    groups["Results"] = [name for name in results if name in exported]
    if missing := exported.keys() - {*errors, *(name for names in groups.values() for name in names)}:
        raise Undocumented(f"no section of the reference has {sorted(missing)}")
    yield INTRODUCTION.rstrip()
    yield " · ".join(f"[{title}](#{title.lower().replace(',', '').replace(' ', '-')})" for title in [*groups, "Errors"])
    for title, names in groups.items():
        yield f"## {title}"
        for name in names:
            item = exported[name]
            yield from describe(name, item.final_target if item.is_alias else item)
    yield "## Errors"
    bases = {name: ", ".join(f"`{base}`" for base in exported[name].bases) for name in errors}
    rows = (f"| `{name}` | {bases[name]} | {sections_of(exported[name])[Kind.text]} |" for name in errors)
    yield "\n".join(["| Class | Bases | Meaning |", "|---|---|---|", *rows])


def main(library: Path = ROOT / "clients/python") -> None:
    package = griffe.load("warmside", search_paths=[library], allow_inspection=False, try_relative_path=False)
    try:
        text = "\n\n".join(filter(None, page(package))) + "\n"
    except Undocumented as error:
        sys.exit(str(error))
    if "--check" not in sys.argv:
        PAGE.write_text(text)
    elif PAGE.read_text() != text:
        sys.exit(f"Out of date; run `make generate`: {PAGE.relative_to(ROOT)}")


if __name__ == "__main__":
    main()
