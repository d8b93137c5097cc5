"""Text files, in the encodings that people save them in."""

import pytest

from warmside import InvalidArgument
from warmside_cli.console import text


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
