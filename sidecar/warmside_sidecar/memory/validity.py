"""The conditions for serving a copy from memory or SSD: the lease, and the generations that it depends on.

A copy depends on the global generation, its namespace and its tags. Its mark is the XOR of those generations when
it was confirmed. Bumping a generation to a new random value makes all its copies unconfirmed in one step.
"""

import mmap
import random
from collections.abc import Collection
from functools import lru_cache

from warmside.wire.clock import now
from warmside.wire.table import GLOBAL_GENERATION, Layout


class Validity:
    def __init__(self, table: mmap.mmap, layout: Layout) -> None:
        self._layout = layout
        self._lease = layout.lease_of(table)
        self._generations = layout.generations_of(table)
        self._bucket_of = lru_cache(1024)(layout.bucket)
        self._random = random.Random()
        self.bump_all_generations()

    def has_lease(self) -> bool:
        return now() < self._lease[0]

    def set_lease(self, deadline: float) -> None:
        self._lease[0] = deadline

    def tag_buckets(self, namespace: str, tags: Collection[str]) -> set[int]:
        """Distinct buckets, without the namespace's own, because equal values would cancel out in the XOR."""
        return {self._layout.bucket(namespace, tag) for tag in tags} - {self._layout.bucket(namespace)}

    def mark(self, namespace: str, tags: Collection[str]) -> int:
        mark = self._generations[GLOBAL_GENERATION] ^ self._generations[self._bucket_of(namespace)]
        for bucket in self.tag_buckets(namespace, tags) if tags else ():
            mark ^= self._generations[bucket]
        return mark

    def bump_all_generations(self) -> None:
        self._generations[GLOBAL_GENERATION] = self._random.getrandbits(64)

    def bump_generation(self, namespace: str, tag: str = "") -> None:
        """Make the copies with the tag unconfirmed or, with no tag, all copies of the namespace."""
        self._generations[self._layout.bucket(namespace, tag)] = self._random.getrandbits(64)
