"""Puts a run's tables into the docs, each between `<!-- NAME -->` and `<!-- end -->`."""

from pathlib import Path

PAGE = Path(__file__).parents[2] / "docs/benchmarks.md"
CHART = PAGE.parent / "images/benchmarks.svg"


def write(blocks):
    text = PAGE.read_text()
    for name, content in blocks.items():
        before, start, rest = text.partition(f"<!-- {name} -->")
        assert start, f"{PAGE} has no place for {name}"
        text = f"{before}{start}\n\n{content}\n\n{rest[rest.index('<!-- end -->') :]}"
    PAGE.write_text(text)
