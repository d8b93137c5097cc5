"""From a file's text to the items that `load` stores."""

import csv
import io

import pytest
from hypothesis import given
from hypothesis import strategies as st

from warmside import InvalidArgument
from warmside_cli.loading import items, rows
from warmside_cli.loading.templates import Template

CLEAN = {"c:2030": {"year": "2030", "name": "설날, 연휴"}, "c:007": {"year": "007", "name": "x"}}


def check(text, key="c:{year}", kind="csv", **options):
    defaults = {"value_column": None, "tags": [], "ttl": None, "group": False, "max_ttl": None}
    recipe = items.Recipe(key and Template(key, "--key"), **defaults | options)
    return items.check(rows.csv_rows(text, recipe.columns, None) if kind == "csv" else rows.json_lines(text), recipe)


def loaded(text, **options):
    checked = check(text, **options)
    assert checked.faults == []
    return {item.key: item.value for item in checked.items}


@pytest.mark.parametrize(
    "text",
    [
        'year,name\n2030,"설날, 연휴"\n007,x',
        'year,name\r\n\r\n2030,"설날, 연휴"\r\n,\r\n007,x\r\n\x1a',
        'year,name\r2030,"설날, 연휴"\r007,x\r',
        "year;name\n2030;설날, 연휴\n007;x\n",
        "sep=;\nyear;name\n2030;설날, 연휴\n007;x\n",
        "year\tname\n2030\t설날, 연휴\n007\tx\n",
        ' year , name,,\n2030 , "설날, 연휴",,\n007,x\n',
        'Holidays,\nyear,\n\nyear,name\n2030,"설날, 연휴"\n\ufeffyear,name\n007,x\n',
        ',year,name\n,2030,"설날, 연휴"\n,007,x\n',
    ],
)
def test_ordinary_files_read_like_clean_ones(text):
    assert loaded(text) == CLEAN


cells = st.text('ab가,;"\n\t |{}', max_size=6).map(str.strip)


@given(st.lists(st.tuples(cells, cells), max_size=8), st.sampled_from(",;\t|"))
def test_what_a_csv_writer_writes_is_read_back(table, delimiter):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows([("year", "a", "b"), *((n, *row) for n, row in enumerate(table))])
    assert loaded(text.getvalue()) == {f"c:{n}": {"year": str(n), "a": a, "b": b} for n, (a, b) in enumerate(table)}


def test_no_row_of_data_is_taken_for_a_header():
    assert loaded("name,tags\nann,x\nbob,a|b|c\n", key="all", group=True, value_column=None) == {
        "all": [{"name": "ann", "tags": "x"}, {"name": "bob", "tags": "a|b|c"}]
    }
    assert list(loaded("word\napple\nword\n", key="{word}")) == ["apple", "word"]
    assert [row.line for row in check("Title\nyear,name\n1,a\nyear,name\n").skipped] == [1, 4]


@pytest.mark.parametrize(
    ("text", "skipped"),
    [
        ("id,price\n1,100\n2,200\n합계,300\n", [4]),
        ("id,price\n1,100\n2,200\n총 합 계,299\n", [4]),
        ('id,price\napple,"1,000.50"\npear,200\nTotal:,"$1,200.50"\n', [4]),
        ("id;price\napple;1.000,5\npear;2\nSumme;1.002,5\n", [4]),
        ("id,name,price\n1,a,100\n2,b,200\n,,300\n", [4]),
        ("id,name,price\n1,a,100\n2,b,200\nAll,,300\n", [4]),
        ("id,n\na,1\nb,2\nNorth total,3\nc,4\n소계,4\nGrand Total,7\nAverage,2.33\n", [4, 6, 7, 8]),
        ("id,name\n번호,이름\n1,입춘\n", [2]),
        ("id,name\nIdentifier,Full name\n1,Ann\n", [2]),
        ("id,name\n코드,이름\nkr,한국\n", [2]),
        ("id,weight,area\n,kg,m2\n1,70,3\n", [2]),
        ("id,price\n-,(원)\napple,100\n", [2]),
        ("id,price\n번호,가격\n,원\n1,100\n계,100\n", [2, 3, 5]),
        ("id,n\n합계,30\n서울,10\n부산,20\n", [2]),
        ("id,n\nTotal,30\na,10\nb,20\n", [2]),
        ("id,n\na,1\nb,2\nTotal,=SUM(B2:B3)\nSource: the census,\n", [4, 5]),
        ("id,c,p\nsample,mmol/L,bar\na,1,2\n", [2]),
        ("id,size\nshirt,M\nshoe,42\nhat,58\n", []),
        ("id,stock\nwidget,(discontinued)\nshoe,42\n", []),
        ("id,n\ntax,1\nsubtotal,5\nthe,100\nof,50\nmean,39\nand,20\n", []),
        ("id,staff\nShell,90\nBP,60\nTotal,100\n", []),
        ("id,meaning\nsum,합계\ntotal,전체\n", []),
        ("id,n\na,1\nb,2\nc,3\n", []),
        ("id,n\n1,1\n2,2\n3,3\n", []),
        ("id,price\nwater,free\ntea,3\n", []),
        ("id,price,stock\nwater,N/A,unknown\ntea,3,5\n", []),
        ("id,name\nadmin,Root\n1,Ann\n", []),
        ("id,size\nshirt,M\nhat,L\n", []),
    ],
)
def test_totals_and_further_headers_are_left_out_but_data_is_not(text, skipped):
    checked = check(text, key="{id}")
    assert ([row.line for row in checked.skipped], checked.faults) == (skipped, [])
    assert len(checked.items) == text.count("\n") - 1 - len(skipped)


def test_a_json_array_names_the_lines_of_its_members():
    text = '[\r\n {"a": "]"},\r\n {\r\n"a": 2}, 3,\r\n{"a": 1, "a": 2}\r\n]\r\n'
    first, second, *faults = rows.json_array(text)
    assert (first, second, [fault.line for fault in faults]) == ((2, {"a": "]"}), (3, {"a": 2}), [4, 5])
    assert list(rows.json_array(" [ ] ")) == []
    assert [fault.line for fault in rows.json_array('[{"a": 1},\n{"a": ]')] == [2]


def test_faults_name_their_lines():
    text = 'year,name\n1,"two\nlines"\n,no year\n2,a,b\n3\n1,again\n' + "9" * 1100 + ',long\n4,"never closed\n5,x\n'
    causes = {4: "'year' is empty", 5: "3 cells", 6: "1 cell,", 7: "on line 2 too", 8: "1,024", 9: "quoted"}
    faults = check(text).faults
    assert [fault.line for fault in faults] == list(causes)
    assert all(causes[fault.line] in fault.cause for fault in faults)


def test_faults_in_json_lines():
    text = '{"year": 1, "a": "\u2028"}\n\n{"year": \n[1]\n{"a": 1}\n{"year": [1]}\n{"year": 2, "a": NaN}\n{"year": 1.0}'
    causes = {3: "not valid JSON", 4: "object", 5: "no 'year'", 6: "more than one", 7: "JSON", 8: "on line 1 too"}
    faults = check(text, kind="jsonl").faults
    assert [fault.line for fault in faults] == list(causes)
    assert all(causes[fault.line] in fault.cause for fault in faults)


def test_groups_values_and_tags():
    text = "Year,day.of[month],land\n2030,1,kr\n2031,2,kr\n2030,3,de\n"
    checked = check(
        text, key="{{{year}}}", value_column="day.of[month]", tags=[Template("in:{land}", "--tag")], group=True
    )
    found = [(item.key, item.value, item.tags) for item in checked.items]
    assert found == [("{2030}", ["1", "3"], ["in:kr", "in:de"]), ("{2031}", ["2"], ["in:kr"])]


@pytest.mark.parametrize(
    ("text", "key", "cause"),
    [("a;b\n1;2", "{year}", "'year'; the first has 'a', 'b'"), ("", "{a}", "nothing"), ("a", "{a", "brace")],
)
def test_a_file_that_does_not_fit_the_template(text, key, cause):
    with pytest.raises(InvalidArgument, match=cause):
        check(text, key)
