"""Puts a run's tables into the docs, each between `<!-- NAME -->` and `<!-- end -->`."""

import re
from pathlib import Path

PAGE = Path(__file__).parents[2] / "docs/benchmarks.md"
CHART = PAGE.parent / "images/benchmarks.svg"
_BLOCK = re.compile(r"<!-- (?!end )(\w+) -->\n.*?<!-- end -->", re.DOTALL)


def write(blocks):
    text = PAGE.read_text()
    assert set(_BLOCK.findall(text)) == set(blocks), f"{PAGE} needs one block for each part"
    PAGE.write_text(_BLOCK.sub(lambda old: f"<!-- {old[1]} -->\n\n{blocks[old[1]]}\n\n<!-- end -->", text))
