"""Sizes, durations and text, as people write and save them."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from warmside import InvalidArgument
from warmside_cli.console import text
from warmside_cli.console.units import format_duration, parse_duration, parse_size, parse_time


@pytest.mark.parametrize(
    ("written", "size"), [("0", 0), ("500GB", 500 * 10**9), ("2 GiB", 2 << 30), ("1.5mib", 3 << 19), ("64Ki", 65536)]
)
def test_sizes(written, size):
    assert parse_size(written, "--flag") == size


@pytest.mark.parametrize(("written", "seconds"), [("90", 90), ("250ms", 0.25), ("1h 30m", 5400), ("30d", 2_592_000)])
def test_durations(written, seconds):
    assert parse_duration(written, "--flag") == seconds


@given(st.integers(1, 100 * 365 * 86400 * 1000))
def test_a_printed_duration_reads_back(milliseconds):
    assert parse_duration(format_duration(milliseconds / 1000), "--flag") == milliseconds / 1000


@pytest.mark.parametrize("parse", [parse_size, parse_duration, parse_time])
@pytest.mark.parametrize("written", ["", "-1", "1,5", "1e3", "nan", "5 months", "2030-01-01T00:00"])
def test_nonsense_names_the_flag(parse, written):
    with pytest.raises(InvalidArgument, match="--flag"):
        parse(written, "--flag")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
@pytest.mark.parametrize("named", [None, "cp1252"])
def test_a_byte_order_mark_decides_the_encoding(encoding, named):
    content = "name,city\r\n김하늘,서울\r\n"
    assert text.decode(f"\ufeff{content}".encode(encoding), "file", named) == content


def test_other_text_is_utf_8():
    assert text.decode("a\0서울".encode(), "file") == "a\0서울"


@pytest.mark.parametrize(
    ("content", "encoding"),
    [
        ("a\nZürich", "cp1252"),
        ("a\n김하늘,서울", "cp949"),
        ("a\n重庆", "gbk"),
        ("a\nこんにちは世界", "shift_jis"),
        ("a\n東京の天気", "euc_jp"),
        ("a\n北京,广东,大连", "gbk"),
        ("a\n苹果,香蕉,价格,电脑", "gbk"),
        ("a\n台北,高雄", "big5"),
    ],
)
def test_another_code_page_is_never_guessed(content, encoding):
    with pytest.raises(InvalidArgument, match="file, line 2"):
        text.decode(content.encode(encoding), "file")
    assert text.decode(content.encode(encoding), "file", encoding) == content
