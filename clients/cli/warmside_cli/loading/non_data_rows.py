"""Finds the rows of a spreadsheet that are for its human readers: further headers, units and totals.

One sign is never enough, because a company may be called Total, and a price may be "free".
"""

import math
import re
from collections.abc import Collection

from warmside_cli.loading.templates import folded

Record = tuple[int, list[str]]

_MAX_EXTRA_HEADERS = 3
_NUMBER = re.compile(r"[^\w.,(-]*([-(]?)[^\w.,]*(\d[\d.,' \u00a0]*)\D{0,4}")
_ONLY_A_TOTAL = re.compile(
    r"(총|전체)?(합계|총계|소계|누계|총합)|grand-?totals?|[合总總小][计計]|(gesamt|zwischen)summe|sous-total|итого"
)
_PERHAPS_A_TOTAL = re.compile(
    rf"(.*\W)?({_ONLY_A_TOTAL.pattern}|(sub-?)?totals?|totale|totaal|sum|summe|gesamt|average|avg|mean|계|전체|총액|평균|平均)(\W.*)?"
)
_FOOTNOTE = re.compile(r"(sources?|notes?|출처|자료|주\d?) ?[:)]|※")
_UNIT = re.compile(
    r"[(\[].*[)\]]|(단위|units?|in)\b.*|[%$€£¥₩°].?|[kmcµn]?(m[23²³]?|mol|bar|g|l|s|w|wh|hz|pa|v)(/\w+)?|[kmgt]i?b|min|hrs?|h|lbs?|oz|"
    r"usd|eur|krw|jpy|gbp|cny|pcs|ea|days?|years?|seconds?|[천만억]?원|백만원|달러|개|명|건|회|세|톤"
)
_HEADING = re.compile(
    r"#|(.*[\W_])?(id|identifier|no|nr|num|number|name|code|key|value|title|date|year|price|cost|amount|count|quantity|"
    r"qty|type|description|string|text|int|integer|float|nummer|preis|menge|datum|numéro|nom|prix)\.?( ?[(\[].*)?|"
    r"(.*(번호|코드|이름|명칭|가격|금액|수량|날짜|일자|구분|분류|설명)|(상품|제품|품목|회사|도시|항목|국가|지역)명?|"
    r"아이디|순번|연번|성명|품명|단가|연도|년도|주소|비고|제목|내용|값|[编番序]号|名[称前]|姓名|价格|価格|数量|日期)"
    r"( ?[(\[].*)?"
)


def find_non_data_rows(body: list[Record], key_columns: Collection[int]) -> dict[int, str]:
    """By line, what each such row is. `body` has the rows below the header."""
    found = _totals(body)
    data = [record for record in body if record[0] not in found]
    for place, (line, cells) in enumerate(data[:_MAX_EXTRA_HEADERS]):
        below = [cells for _, cells in data[place + 1 :] if _has_digits(cells) or not _has_digits(data[-1][1])]
        if not (below and _is_heading(cells, below, key_columns)):
            break
        found[line] = "a second header or a row of units"
    return found


def _is_heading(cells: list[str], below: list[list[str]], key_columns: Collection[int]) -> bool:
    filled = {place: folded(cell) for place, cell in enumerate(cells) if cell.strip("-")}
    known = {place for place, cell in filled.items() if _UNIT.fullmatch(cell) or _HEADING.fullmatch(cell)}
    if any(re.search(r"\d", cell) for place, cell in filled.items() if place not in known):
        return False
    out_of_place = {place for place in filled if _always_has_digits(place, below)}
    lacks_its_key = any(place not in filled for place in key_columns)
    if out_of_place:
        is_key_and_more = len(filled) > 1 and any(
            place in key_columns and not filled[place].isascii() for place in out_of_place
        )
        return known == filled.keys() or lacks_its_key or is_key_and_more or (len(out_of_place) > 1 and bool(known))
    return len(filled) > 1 and all(_HEADING.fullmatch(cell) and not cell.isascii() for cell in filled.values())


def _totals(body: list[Record]) -> dict[int, str]:
    found: dict[int, str] = {}
    data: list[list[str]] = []
    section = 0
    last_line = max((line for line, cells in body if any(cells[1:])), default=0)
    for line, cells in body:
        if data and _FOOTNOTE.match(folded(cells[0])) and not any(cells[1:]) and len(data[0]) > 1:
            found[line] = "a footnote"
        elif data and _is_total(cells, data, section, is_last=line == last_line):
            found[line], section = "a total", len(data)
        elif not data and len(body) > 2 and _is_total(cells, [each for _, each in body[1:]], 0, is_last=False):
            found[line] = "a total"
        else:
            data.append(cells)
    return found


def _is_total(cells: list[str], above: list[list[str]], section: int, *, is_last: bool) -> bool:
    """The rows from `section` on come after the last subtotal."""
    place, label = next((place, folded(cell)) for place, cell in enumerate(cells) if cell)
    label = re.sub(r"(?<=[^\x00-\x7f]) +(?=[^\x00-\x7f](?!\w))|(?<=grand) |(?<=sub) ", "", label).strip("[]()<>*: ")
    is_named = _PERHAPS_A_TOTAL.fullmatch(label)
    if not (is_named or is_last):
        return False
    numbers = {column: number for column, cell in enumerate(cells) if (number := _number(cell)) is not None}
    if is_named and any(cell.startswith("=") for cell in cells):
        return True
    if not numbers:
        return False
    # It has a word, or nothing, where every row above has its number.
    breaks_the_order = (place > 0 or not _has_digits([label])) and _always_has_digits(0, above)
    if is_named and (_ONLY_A_TOTAL.fullmatch(label) or breaks_the_order):
        return True
    sums_up = any(
        _sums_up(rows, column, number, or_mean=is_last)
        for rows in (above, above[section:])
        for column, number in numbers.items()
    )
    return sums_up and (bool(is_named) or (breaks_the_order and len(above) > 1))


def _sums_up(rows: list[list[str]], column: int, total: float, *, or_mean: bool) -> bool:
    numbers = [number for row in rows if column < len(row) and (number := _number(row[column])) is not None]
    results = (sum(numbers), sum(numbers) / len(numbers)) if len(numbers) > 1 and or_mean else [sum(numbers)]
    return total != 0 and any(math.isclose(result, total, rel_tol=0.002) for result in results)


def _number(cell: str) -> float | None:
    """Reads 1,234.5 and 1.234,5 alike, with or without a currency."""
    if not (match := _NUMBER.fullmatch(cell)):
        return None
    whole, fraction = re.split(r"[.,](?=\d{1,2}$|\d{4,}$)|$", match[2].strip(), maxsplit=1)
    return float(re.sub(r"\D", "", whole) + "." + fraction) * (-1 if match[1] else 1)


def _has_digits(cells: list[str]) -> bool:
    return any(re.search(r"\d", cell) for cell in cells)


def _always_has_digits(column: int, rows: list[list[str]]) -> bool:
    cells = [row[column] for row in rows if column < len(row) and row[column]]
    return bool(cells) and all(_has_digits([cell]) for cell in cells)
