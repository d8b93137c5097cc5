"""Turns a missing extra into an error that says what to install."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from warmside import InvalidArgument


@contextmanager
def needing(extra: str) -> Iterator[None]:
    if sys.version_info < (3, 11):
        raise InvalidArgument(f"this command needs Python 3.11 or later, and the extra warmside[{extra}]")
    try:
        yield
    except ModuleNotFoundError as error:
        raise InvalidArgument(
            f"this command needs the extra warmside[{extra}], because {error.name} is missing; "
            f"in a checkout: pip install '.[{extra}]'"
        ) from None
