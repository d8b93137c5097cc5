"""Remembers how an object looked when it was first seen."""

import weakref
from functools import partial
from typing import Any

_MAX_HELD = 512

_weakly_held: dict[int, tuple[Any, dict[Any, Any]]] = {}
_held: dict[int, tuple[Any, dict[Any, Any]]] = {}
"""For objects that take no weak reference. They are kept alive, so that no other object gets their id."""


def recall(owner: Any, member: Any = None) -> Any:
    """The remembered form of the object, or of one of its members, or None."""
    _, forms = _weakly_held.get(id(owner)) or _held.get(id(owner)) or (None, {})
    return forms.get(member)


def remember(owner: Any, member: Any, form: Any) -> Any:
    """Returns the form that counts, which is another thread's if that was first."""
    try:
        entry = _weakly_held.setdefault(id(owner), (weakref.ref(owner, partial(_weakly_held.pop, id(owner))), {}))
    except TypeError:
        entry = _held.setdefault(id(owner), (owner, {}))
        for oldest in list(_held)[:-_MAX_HELD]:
            _held.pop(oldest, None)
    return entry[1].setdefault(member, form)
