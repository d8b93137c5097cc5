"""Prints what its calls return, and how many it paid for. Usage: memoizing_app.py ADDRESS"""

import math
import sys
import threading
import warnings
from collections import OrderedDict
from dataclasses import dataclass

from warmside import Client, Conflict

warnings.simplefilter("ignore")
cache, paid = Client(sys.argv[1], fallback_after=10), []


@dataclass
class Row:
    cells: tuple[int, ...]


class Guarded(dict):
    def __init__(self):
        self.lock = threading.Lock()


@cache.memoize
def ordinary(row: Row) -> Row:
    paid.append("ordinary")
    return row


@cache.memoize
def score() -> float:
    paid.append("score")
    return math.nan


def once(key, request, result):
    try:
        return cache.run_once(key, lambda: paid.append(key) or result, request=request)
    except Conflict:
        return "not stored"


print(ordinary(Row((1, 2))), score(), score())
for key in sys.argv[2:]:
    print(once(key, Guarded() if key == "guarded" else OrderedDict(a=1), math.nan if key == "nan" else key))
print(*paid)
