"""The key of a memoized call names the call. The fingerprint in its entry says exactly what made the result.

Two releases of a function share a key and differ in fingerprint. If each replaced the other's entry, both would
compute on every call. So a caller that finds another fingerprint leaves that *first* entry alone, and uses a *second*
key of its own. The second entry's fingerprint includes the version of the first entry. Versions are never used again,
so any change to the first entry, such as an invalidation by either release, ends every second entry too.
"""

import hashlib
from typing import NamedTuple

_DIGEST_BYTES = 16
_KEPT_KEY_CHARACTERS = 200
"""A second key starts like the first, so that a prefix finds both. This leaves room for the rest in any script."""


class Fingerprint(NamedTuple):
    digest: bytes
    accepts_unmarked: bool
    """Whether an entry with no fingerprint is served, as from `set` or another language."""
    is_second: bool = False

    def accepts(self, stored: bytes) -> bool:
        return stored == self.digest or (self.accepts_unmarked and not stored)

    def including(self, details: object) -> "Fingerprint":
        return Fingerprint(digest_details([self.digest, details]), self.accepts_unmarked)

    def second(self, key: str, first_version: int) -> tuple[str, "Fingerprint"]:
        """The key and the fingerprint to use while `key` has that version, which other code has stored."""
        second_key = f"{key[:_KEPT_KEY_CHARACTERS]}~{digest_details([self.digest, key]).hex()}"
        return second_key, Fingerprint(digest_details([self.digest, first_version]), False, is_second=True)


def digest_details(details: object) -> bytes:
    """`details` is made of lists, tuples, dicts and scalars, which print alike in every process."""
    return hashlib.sha256(ascii(details).encode()).digest()[:_DIGEST_BYTES]
