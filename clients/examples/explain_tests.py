"""Turns test names into sentences. Each is paid for once, by the first caller. The model is a stand-in.

python explain_tests.py FOLDER [--language ko] [--plan pro] [--user NAME]
"""

import argparse
import re
import sys
from dataclasses import dataclass
from datetime import datetime, timedelta, timezone
from pathlib import Path

import stand_in

from warmside import Client, LimitReached, keys

DAYS_KEPT = {"free": 7, "basic": 30, "pro": 90, "enterprise": 180}
MONTHLY_QUOTA = {"free": 1000, "basic": 5000, "pro": 50_000, "enterprise": 1_000_000}

cache = Client(namespace="test-names")


@dataclass
class Explanation:
    sentence: str
    confidence: float


def explain(name: str, language: str, plan: str, user: str):
    def ask_the_model() -> Explanation:
        # Only a miss gets here, and it is refunded if the model fails.
        with cache.counters.charge(quota_key(user), limit=MONTHLY_QUOTA[plan], ttl=timedelta(days=32)):
            return Explanation(*stand_in.explain(name, language))

    # The first answer wins, also against a caller on another plan, and stays for as long as its plan says.
    key = f"{stand_in.NAME}:{language}:{keys.for_test_name(name)}"
    return key, cache.get_or_compute_result(key, ask_the_model, ttl=timedelta(days=DAYS_KEPT[plan]), cost=1)


def quota_key(user: str) -> str:
    return f"quota:{datetime.now(timezone.utc):%Y-%m}:{user}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--language", choices=["en", "ko"], default="en")
    parser.add_argument("--plan", choices=DAYS_KEPT, default="free")
    parser.add_argument("--user", default="me")
    options = parser.parse_args()
    sources = (path.read_text(errors="replace") for path in sorted(options.folder.rglob("test*.py")))
    names = [name for source in sources for name in re.findall(r"^\s*(?:async )?def (test\w+)", source, re.MULTILINE)]

    cache.namespaces.update(cache.namespace, durable=True)
    cached = 0
    for name in names:
        key, result = explain(name, options.language, options.plan, options.user)
        cached += result.cached
        print(f"{result.value.confidence:.2f}  {cache.hit_count(key):3} hits  {result.value.sentence}")
    used = cache.counters.get(quota_key(options.user)).count
    print(f"{len(names)} names, {cached} from the cache; quota used: {used}")


if __name__ == "__main__":
    try:
        main()
    except LimitReached as error:
        sys.exit(str(error))
