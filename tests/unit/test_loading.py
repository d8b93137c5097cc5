"""From a file's text to the items that `load` stores."""

import csv
import io

import pytest
from hypothesis import given
from hypothesis import strategies as st

from warmside import InvalidArgument
from warmside_cli.loading import items, rows
from warmside_cli.loading.csv_rows import csv_rows
from warmside_cli.loading.templates import Template

CLEAN = {"c:2030": {"year": "2030", "name": "설날, 연휴"}, "c:007": {"year": "007", "name": "x"}}


def check(text, key="c:{year}", kind="csv", layout=None, **options):
    defaults = {"value_column": None, "tags": [], "ttl": None, "group": False, "default_ttl": None, "max_ttl": None}
    recipe = items.Recipe(key and Template(key, "--key"), **defaults | options)
    found = csv_rows(text, recipe.columns, **layout or {}) if kind == "csv" else rows.json_lines(text)
    return items.check(found, recipe)


def loaded(text, **options):
    checked = check(text, **options)
    assert checked.faults == []
    return {item.key: item.value for item in checked.items}


@pytest.mark.parametrize(
    "text",
    [
        'year,name\n2030,"설날, 연휴"\n007,x',
        'year,name\r\n\r\n2030,"설날, 연휴"\r\n,\r\n007,x\r\n',
        'year,name\r2030,"설날, 연휴"\r007,x\r',
        "year;name\n2030;설날, 연휴\n007;x\n",
        "sep=;\nyear;name\n2030;설날, 연휴\n007;x\n",
        "year\tname\n2030\t설날, 연휴\n007\tx\n",
        ' year , name,,\n2030 , "설날, 연휴",,\n007,x\n',
        'Holidays,\nOf Korea\n\nyear,name\n2030,"설날, 연휴"\n007,x\n',
        "Year\nyear;name\n2030;설날, 연휴\n007;x\n",
        'Holidays, Korea, 2030\nyear,name\n2030,"설날, 연휴",\n007,x,\n',
        ',year,name\n,2030,"설날, 연휴"\n,007,x\n',
    ],
)
def test_ordinary_files_read_like_clean_ones(text):
    assert loaded(text) == CLEAN


cells = st.text('ab가,;"\n\t |{}', max_size=6)


@given(st.lists(st.tuples(cells, cells), max_size=8), st.sampled_from(",;\t|"))
def test_what_a_csv_writer_writes_is_read_back(table, delimiter):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerows([("year", "a", "b"), *((n, *row) for n, row in enumerate(table))])
    expected = {f"c:{n}": {"year": str(n), "a": a, "b": b} for n, (a, b) in enumerate(table)}
    assert loaded(text.getvalue(), layout={"quotes": "csv"}) == expected


@pytest.mark.parametrize("delimiter", ",;\t|")
@pytest.mark.parametrize(
    "text",
    [
        'id,note\n1,"Best buy\n2,plain\n3,TV 55"\n',
        'id,note\r\n1,"Best buy\r\n\r\n2,TV 55"\r\n3,x\r\n',
        'id,note\n1,"\n2,"\n',
        'note,id\n",1\n",2\n',
        'id,a,b\n1,"Best,x\n2,55",y\n',
        'id,a,b\n1,x,"Best\n2,55",y\n',
        'id,note,,\n1,"Best,,\n2,55",,\n',
        'id\n"a\nb"\n',
        'id,"note\n1,TV 55"\n2,x\n',
    ],
)
def test_stray_quotes_never_merge_rows(text, delimiter):
    text = text.replace(",", delimiter)
    [fault] = check(text, key="{id}").faults
    assert ("--quotes csv" in fault.cause, "--quotes none" in fault.cause) == (True, True), fault
    assert len(loaded(text, key="{id}", layout={"quotes": "none"})) == len(list(filter(None, text.splitlines()))) - 1


@pytest.mark.parametrize(
    "text",
    [
        'id,note\n1,"Best, buy\n2,TV 55"\n',
        'id,note\n1,"Best buy\nfootnote\n2,TV 55"\n',
        'id,note\n1,"Best buy\n2,x\n3,y\nfootnote 55"\n',
        'id,a,b\n1,"Best,x\n2,55","y, z"\n',
    ],
)
def test_stray_quotes_among_other_oddities(text):
    [fault] = check(text, key="{id}").faults
    assert (fault.line, "--quotes none" in fault.cause) == (2, True)
    assert list(loaded(text, key="{id}", layout={"quotes": "csv"})) == ["1"]


@pytest.mark.parametrize("cell", ["a\nb", "a\n\nb\nc\n", "Dear Ann,\nthanks", "1 Main St\nSalem, OR\nUSA", 'a "b"\nc'])
@pytest.mark.parametrize("columns", [("id", "note"), ("note", "id"), ("id", "note", "more")])
def test_a_spreadsheets_cell_may_span_lines(cell, columns):
    row, text = {name: cell if name == "note" else "1" for name in columns}, io.StringIO()
    csv.writer(text, delimiter="\t" if columns[0] == "note" else ",").writerows([columns, row.values()])
    assert loaded(text.getvalue(), key="{id}") == {"1": row}


def test_quotes_can_be_ordinary_characters():
    text = 'id\tname\n1\t"Big" TV\n2\t "all"\n'
    [fault] = check(text, key="{id}").faults
    assert "--quotes none" in fault.cause
    assert loaded(text, key="{id}", value_column="name", layout={"quotes": "none"}) == {"1": '"Big" TV', "2": '"all"'}


@pytest.mark.parametrize("titles", ["Holidays\n", "Holidays,\n", "Holidays\nOf Korea\n\n", "Holidays, Korea, 2030\n"])
def test_a_title_that_is_taken_for_the_header(titles):
    text, line = titles + "date,name\n01-01,NY\n", titles.count("\n") + 1
    assert f"--header-line {line}" in check(text, key="all", group=True).faults[0].cause
    assert loaded(text, key="all", group=True, layout={"header_line": line}) == {
        "all": [{"date": "01-01", "name": "NY"}]
    }


def test_a_bad_row_among_good_ones_is_not_offered_as_the_header():
    [fault] = check("date,name\n1,a\n2,b,c\n", key="all", group=True).faults
    assert "--header-line" not in fault.cause


@pytest.mark.parametrize("header", [",id,n", '"","id","n"'])
def test_a_first_column_needs_no_name(header):
    text, table = (
        header + "\n0,7,a\n,8,b\n",
        [{"column 1": "0", "id": "7", "n": "a"}, {"column 1": "", "id": "8", "n": "b"}],
    )
    assert list(loaded(text, key="{id}").values()) == loaded(text, key="all", group=True)["all"] == table
    assert loaded(header + "\nx,7,a\n", key="{column 1}", value_column="n") == {"x": "a"}


@pytest.mark.parametrize(
    "text",
    [
        '{\n "a": {"id": 1},\n "b": {"id": 2}\n}\n',
        '\r\n{"data": [\r\n{"id": 1}\r\n]}',
        '{\n "id": 1\n}\n{\n "id": 2\n}\n',
        '{"a": {"id": 1}, "b": {"id": 2}}',
        '{"data": [{"id": 1}], "count": 1}',
    ],
)
def test_json_of_another_layout_is_told_to_be_an_array(text):
    [fault] = check(text, key="{id}", kind="json").faults
    assert "an array" in fault.cause


def test_no_row_of_data_is_taken_for_a_header():
    assert loaded("name,tags\nann,x\nbob,a|b|c\n", key="all", group=True, value_column=None) == {
        "all": [{"name": "ann", "tags": "x"}, {"name": "bob", "tags": "a|b|c"}]
    }
    assert list(loaded("word\napple\nword\n", key="{word}")) == ["apple", "word"]
    assert [row.line for row in check("Title\n\nyear,name\n1,a\n").titles] == [1]


@pytest.mark.parametrize(
    "text",
    [
        "id,stock\n38,5\n40,7\nXL,12\n",
        "id,retries\n500,3\n503,3\ndefault,3\n",
        "id,price\nShell,1.79\nTotal,1.79\nBP,1.85\n",
        "id,status,price,stock\nLamp,in stock,TBD,TBD\nDesk,sold,90,4\nChair,sold,40,8\n",
        "id,price\n번호,가격\n1,100\n합계,100\n",
        "id,n\nsample,kg\na,1\nTotal,=SUM(B2:B3)\nSource: the census,\n",
    ],
)
def test_every_row_below_the_header_is_loaded(text):
    assert list(loaded(text, key="{id}")) == [line.split(",")[0] for line in text.splitlines()[1:]]


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ("1,Ann\nid,name\n2,Bob\n", 1, "--header-line 2"),
        ("code,label\n1,id\n2,x\n", 1, "--header-line 2"),
        ("apple\nid\npear\n", 1, "--header-line 2"),
        ("id\napple\nid|x\n", 2, "--header-line 3"),
        ("id,name\n1,Ann\n\ufeffid,name\n2,Bob\n", 3, "--all-rows"),
        ("id,name,note\n1,Ann,x\n2,Smith, John,\n", 3, "4 cells"),
        ("Id,7\n\nid,name\n1,Ann\n", 3, "--header-line 3"),
        ("id,,name\n1,x,Ann\n", 2, "no name; name it"),
        (",id,column 1\n0,1,x\n", 1, "'column 1' twice"),
        ("Id,ID\n1,2\n", 2, "'Id', 'ID'"),
    ],
)
def test_what_is_ambiguous_is_a_fault(text, line, cause):
    [fault] = check(text, key="{id}").faults
    assert (fault.line, cause in fault.cause) == (line, True), fault


def test_options_settle_what_is_ambiguous():
    text = '"Best" prices\nid,made today\nid,name\n1,Ann\n'
    assert loaded(text, key="{id}", layout={"header_line": 3}) == {"1": {"id": "1", "name": "Ann"}}
    assert list(loaded("id,name\n1,Ann\nid,name\n", key="{id}", layout={"all_rows": True})) == ["1", "id"]
    with pytest.raises(InvalidArgument, match="line 4 does not name"):
        check(text, key="{id}", layout={"header_line": 4})


def test_quotes_keep_a_cells_white_space():
    text = 'id,text\r\n1," a ""b"" "\r\n2, c \r\n3,"\td\r\n"\r\n'
    assert loaded(text, key="{id}", value_column="text") == {"1": ' a "b" ', "2": "c", "3": "\td\n"}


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
    [
        ("a;b\n1;2", "{year}", "'year'; the first has 'a', 'b'"),
        ("", "{a}", "nothing"),
        ("a", "{a", "brace"),
        ("a\0,\0b\0", "{a}", "--encoding"),
    ],
)
def test_a_file_that_does_not_fit_the_template(text, key, cause):
    with pytest.raises(InvalidArgument, match=cause):
        check(text, key)
