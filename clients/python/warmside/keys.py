"""Cache keys that every language can work out alike. docs/keys.md has the rules, with vectors."""

import hashlib
import string
import unicodedata
from collections.abc import Iterator, Mapping
from datetime import datetime, timezone
from itertools import dropwhile
from typing import Any

from warmside._compute.argument_forms import form_of
from warmside.errors import InvalidArgument
from warmside.wire.canonical import canonical_json
from warmside.wire.limits import check_digest, check_path, utf8

__all__ = ["canonical_json", "for_call", "for_object", "for_prompt", "for_test_name", "normalize_test_name", "of"]

_TIME_FIELDS = {"yyyy": "%Y", "mm": "%m", "dd": "%d", "timestamp": "%Y%m%dT%H%M%SZ"}
_TEST_PREFIXES = ("test", "it", "describe", "should")


def of(data: Any) -> str:
    """The SHA-256 of `canonical_json(data)`, in hex."""
    return hashlib.sha256(canonical_json(data)).hexdigest()


def for_call(function: str, arguments: Mapping[str, Any], version: int | str = 1) -> str:
    """The key under which `memoize` keeps a call, given all its arguments by name."""
    forms = {name: form_of(value, name) for name, value in arguments.items()}
    return f"{function}:{of({'function': function, 'version': version, 'arguments': forms})}"


def for_object(
    template: str, content: bytes | None = None, /, *, sha256: str = "", at: datetime | None = None, **fields: object
) -> str:
    """A path like `reports/{id}/{yyyy}/{mm}/r_{timestamp}_{sha8}.json`, for the content or its SHA-256.

    The time is `at`, or now, in UTC. There are also `{dd}` and `{sha256}`. No field can add a folder.
    """
    if at is not None and at.utcoffset() is None:
        raise InvalidArgument("at needs a time zone, for hosts may differ in theirs")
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


def for_prompt(prompt: str, style: str = "", aspect_ratio: str = "16:9") -> str:
    """One key for prompts that differ only in case, in white space at their ends, or in Unicode form."""
    parts = (_nfc(_nfc(part).strip().lower()) for part in (prompt, style, aspect_ratio))
    return _sha256("|".join(part.replace("\\", "\\\\").replace("|", "\\|") for part in parts))


def for_test_name(name: str, *, drop_digits: bool = False) -> str:
    """One key for test names that say the same in different frameworks' styles."""
    return _sha256(normalize_test_name(name, drop_digits=drop_digits))


def normalize_test_name(name: str, *, drop_digits: bool = False) -> str:
    """The text that `for_test_name` hashes."""
    words = _nfc("".join(_spaced(_nfc(name), drop_digits)).lower()).split()
    return " ".join(word for word in dropwhile(_TEST_PREFIXES.__contains__, words) if word != "to") or name


def _spaced(name: str, drop_digits: bool) -> Iterator[str]:
    """The name, with spaces for its punctuation and at the humps of its camel case."""
    for before, letter, after in zip(f" {name}", name, f"{name[1:]} ", strict=False):
        if unicodedata.category(letter)[0] not in "LMN" or (drop_digits and letter.isdecimal()):
            yield " "
        elif letter.isupper() and (not before.isupper() or after.islower()):
            yield f" {letter}"
        else:
            yield letter


def _nfc(text: str) -> str:
    if not isinstance(text, str):
        raise InvalidArgument(f"a key is made from text, not from {type(text).__name__}")
    return unicodedata.normalize("NFC", text)


def _sha256(text: str) -> str:
    return hashlib.sha256(utf8(text, "text")).hexdigest()
