"""Cache keys that are the same in every language. docs/keys.md has the rules, with vectors."""

import hashlib
import re
import string
import unicodedata
from collections.abc import Mapping
from datetime import datetime, timezone
from itertools import dropwhile
from typing import Any

from warmside._compute.keying.arguments import form_of
from warmside.errors import InvalidArgument
from warmside.wire.canonical import canonical_json
from warmside.wire.limits import check_digest, check_path, utf8

__all__ = ["canonical_json", "for_call", "for_object", "for_prompt", "for_test_name", "normalize_test_name", "of"]

_TIME_FIELDS = {"yyyy": "%Y", "mm": "%m", "dd": "%d", "timestamp": "%Y%m%dT%H%M%SZ"}
_TEST_PREFIXES = ("test", "it", "describe", "should")
_TEST_CALL = re.compile(
    r"""(?:test|it|describe)(?:\( *["'`](.*)["'`] *\)| +["'`](.*)["'`])|(\w*[^\W_])\(\)""", re.DOTALL
)
_SYMBOLS = str.maketrans(
    {"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "\N{RIGHT SINGLE QUOTATION MARK}": "'", "≤": "<=", "≥": ">=", "≠": "!="}
)
_CJK_PUNCTUATION = "\u3001\u3002\uff0c\uff1a\uff1b"
_SPACE, _LETTER, _NUMBER, _SYMBOL = " ", "a", "0", "#"


def of(data: Any) -> str:
    """Hash JSON data.

    Args:
        data: JSON data.

    Returns:
        The SHA-256 of `canonical_json(data)`, in hex.

    Raises:
        InvalidArgument: The data has no canonical form.
    """
    return hashlib.sha256(canonical_json(data)).hexdigest()


def for_call(function: str, arguments: Mapping[str, Any], version: int | str = 1) -> str:
    """Make the key under which `memoize` stores a call.

    Args:
        function: The function's module and name.
        arguments: All its arguments by name, with the defaults.
        version: Has no effect, because all versions of a function share a key.

    Returns:
        The function's name, a colon, and a SHA-256.

    Raises:
        InvalidArgument: An argument has no stable form.
    """
    forms = {name: form_of(value, name) for name, value in arguments.items()}
    return f"{function}:{of({'function': function, 'version': 1, 'arguments': forms})}"


def for_object(
    template: str, content: bytes | None = None, /, *, sha256: str = "", at: datetime | None = None, **fields: object
) -> str:
    """Make the path of an object from a template.

    Args:
        template: Like `reports/{id}/{yyyy}/{mm}/r_{timestamp}_{sha8}.json`. There are also `{dd}` and `{sha256}`.
        content: The object's bytes.
        sha256: Their SHA-256, instead of `content`.
        at: The time, with a zone. The default is now. It is written in UTC, as in `20270131T090000Z`.
        **fields: The template's other fields.

    Returns:
        The path.

    Raises:
        InvalidArgument: A field is missing, is empty, or would add a folder.
    """
    if at is not None and at.utcoffset() is None:
        raise InvalidArgument("at needs a time zone, because hosts may be in different ones")
    time = (at or datetime.now(timezone.utc)).astimezone(timezone.utc)
    known = {name: time.strftime(form) for name, form in _TIME_FIELDS.items()}
    if digest := check_digest(sha256, "SHA-256") if content is None else hashlib.sha256(content).hexdigest():
        known |= {"sha256": digest, "sha8": digest[:8]}
    known |= {name: str(value) for name, value in fields.items()}
    try:
        parts = [(text, name) for text, name, _, _ in string.Formatter().parse(template)]
    except ValueError as error:
        raise InvalidArgument(f"the template is malformed: {error}") from None
    for name in (name for _, name in parts if name is not None):
        if name not in known:
            raise InvalidArgument(f"the template needs {{{name}}}; there are {', '.join(known)}")
        if not known[name] or {"/", "\\"} & set(known[name]):
            raise InvalidArgument(f"{name} must be one part of a path, but is {known[name]!r:.80}")
    return check_path(template.format_map(known))


def for_prompt(prompt: str, style: str | None = "", aspect_ratio: str = "16:9") -> str:
    """Make one key for image prompts that differ only in case, Unicode form, or white space at their ends.

    Case can change what a question or code means, so use `of` for those.

    Args:
        prompt: The prompt.
        style: The image's style. None is the same as no style.
        aspect_ratio: The image's shape.

    Returns:
        A SHA-256, in hex.

    Raises:
        InvalidArgument: A part is not text.
    """
    parts = (_nfc(_nfc(part).strip().lower()) for part in (prompt, "" if style is None else style, aspect_ratio))
    return _sha256("|".join(part.replace("\\", "\\\\").replace("|", "\\|") for part in parts))


def for_test_name(name: str, *, drop_digits: bool = False) -> str:
    """Make one key for test names that say the same in different frameworks' styles.

    Args:
        name: The test's name.
        drop_digits: Treat digits as separators.

    Returns:
        The SHA-256 of `normalize_test_name(name)`, in hex.

    Raises:
        InvalidArgument: The name is not text.
    """
    return _sha256(normalize_test_name(name, drop_digits=drop_digits))


def normalize_test_name(name: str, *, drop_digits: bool = False) -> str:
    """Reduce a test's name to its words, operators and brackets.

    Args:
        name: The test's name.
        drop_digits: Treat digits as separators.

    Returns:
        The text that `for_test_name` hashes.

    Raises:
        InvalidArgument: The name is not text.
    """
    text = _nfc(name).translate(_SYMBOLS)
    if call := _TEST_CALL.fullmatch(text):
        text = "".join(call.groups(""))
    padded = f"  {text}  "  # Each rule looks at no more than two characters on either side.
    places = range(2, len(padded) - 2)
    kinds = "".join(map(_kind, padded))
    if all(_is_prose(padded, kinds, place) for place in places if kinds[place] == _SYMBOL):
        kinds = kinds.replace(_SYMBOL, _SPACE)
    if drop_digits:
        kinds = "".join(_SPACE if letter.isdecimal() else kind for letter, kind in zip(padded, kinds, strict=True))
    spaced = "".join(
        " " if kinds[place] == _SPACE else " " * _starts_word(padded, kinds, place) + padded[place] for place in places
    )
    words = _nfc(spaced.lower()).split()
    return " ".join(word for word in dropwhile(_TEST_PREFIXES.__contains__, words) if word != "to") or name


def _kind(letter: str) -> str:
    if letter.isspace() or letter == "_":
        return _SPACE
    return {"L": _LETTER, "M": _LETTER, "N": _NUMBER}.get(unicodedata.category(letter)[0], _SYMBOL)


def _is_prose(text: str, kinds: str, place: int) -> bool:
    """Whether the symbol at this place is the punctuation of an ordinary sentence."""
    before, after = kinds[place - 1], kinds[place + 1]
    if text[place] == "-":
        joins = {before, after} <= {_LETTER, _NUMBER}
        return joins and _LETTER * 2 in (kinds[place - 2 : place], kinds[place + 1 : place + 3])
    if text[place] == "'":
        return before == after == _LETTER or text[place - 1] == "s"
    if text[place] in ",.:;":
        return before in (_LETTER, _NUMBER) and after == _SPACE
    return text[place] in _CJK_PUNCTUATION


def _starts_word(text: str, kinds: str, place: int) -> bool:
    if kinds[place] == _SYMBOL:
        return kinds[place - 1] != _SYMBOL
    if kinds[place - 1] == _SYMBOL:
        is_sign = text[place - 1] in "-+±" and kinds[place - 2] == _SPACE
        return not is_sign
    return text[place].isupper() and (not text[place - 1].isupper() or text[place + 1].islower())


def _nfc(text: str) -> str:
    if not isinstance(text, str):
        raise InvalidArgument(f"a key is made from text, not from {type(text).__name__}")
    return unicodedata.normalize("NFC", text)


def _sha256(text: str) -> str:
    return hashlib.sha256(utf8(text, "text")).hexdigest()
