"""The checker on histories with known faults, on a short real run, and on a product with a safeguard taken out."""

import os
import re
import sys

import pytest

from tests.faults import checker
from tests.faults.history import GARBAGE, OK, REFUSED, UNKNOWN, Operation, name_in, payload
from tests.faults.world import MUTANTS
from tests.support.command import ROOT, run

pytestmark = pytest.mark.timeout(300)
VOLATILE, DURABLE = "default/t/k", "durable/t/k"


def did(kind, start, end, value=None, key=DURABLE, outcome=OK):
    return Operation(kind, key, start, end, outcome, value)


FIRST = did("set", 0, 1, "a")
HISTORIES = {
    "a read beside the write that replaces it": ([FIRST, did("set", 2, 4, "b"), did("get", 3, 5, "a")], None),
    "a read after it": ([FIRST, did("set", 2, 3, "b"), did("get", 4, 5, "a")], checker.STALE),
    "writes side by side": ([did("set", 0, 3, "a"), did("set", 1, 2, "b"), did("get", 4, 5, "a")], None),
    "after a delete": ([FIRST, did("delete", 2, 3), did("get", 4, 5, "a")], checker.STALE),
    "after its tag": ([FIRST, did("invalidate", 2, 3, key="durable/t"), did("get", 4, 5, "a")], checker.STALE),
    "after a clear": ([FIRST, did("clear", 2, 3, key="durable"), did("get", 4, 5, "a")], checker.STALE),
    "after a failed write": ([FIRST, did("set", 2, 3, "b", outcome=UNKNOWN), did("get", 4, 5, "a")], None),
    "a late landing": ([did("set", 0, 1, "a", outcome=UNKNOWN), did("set", 2, 3, "b"), did("get", 4, 5, "a")], None),
    "a second landing": (
        [did("set", 0, 1, "a", outcome=UNKNOWN), did("get", 1, 2, "a"), did("set", 3, 4, "b"), did("get", 5, 6, "a")],
        checker.STALE,
    ),
    "a fill from older facts": ([did("fill", 0, 1, "a"), did("delete", 2, 3), did("get", 4, 5, "a")], checker.STALE),
    "a refused write": ([did("set", 0, 1, "a", outcome=REFUSED), did("get", 2, 3, "a")], checker.WRONG_BYTES),
    "another key's": ([did("set", 0, 1, "a", VOLATILE), did("get", 2, 3, "a")], checker.WRONG_BYTES),
    "a damaged file": ([did("file", 0, 1, GARBAGE)], checker.WRONG_BYTES),
    "a volatile miss": ([did("set", 0, 1, "a", VOLATILE), did("get", 2, 3, key=VOLATILE)], None),
    "a durable miss": ([did("delete", -2, -1), FIRST, did("get", 2, 3), did("delete", 4, 5)], checker.LOST),
    "one after a failed delete": ([did("delete", -2, -1, outcome=UNKNOWN), FIRST, did("get", 2, 3)], None),
    "hosts that agree": ([did("settled", 0, 1, "a"), did("settled", 2, 3, "a")], None),
    "hosts that do not": ([did("settled", 0, 1, "a"), did("settled", 2, 3)], checker.DISAGREEMENT),
    "holders in turn": ([did("hold", 0, 1, 1), did("hold", 2, 3, 2)], None),
    "holders at once": ([did("hold", 0, 2, 1), did("hold", 1, 3, 2)], checker.TWO_HOLDERS),
    "a token again": ([did("hold", 0, 1, 2), did("hold", 2, 3, 2)], checker.OLD_TOKEN),
    "a retry": ([did("run", 0, 1, "a"), did("run", 2, 3, "b"), did("once", 2, 4, "b")], None),
    "a retry that was blocked": (
        [did("run", 0, 1, "a", "block"), did("run", 2, 3, "b", "block")],
        checker.TWO_RESPONSES,
    ),
    "two responses": ([did(kind, 0, 1, name) for kind in ("run", "once") for name in "ab"], checker.TWO_RESPONSES),
    "a count too high": ([did("increment", 0, 1, 2)], checker.COUNTED_TWICE),
    "a count again": ([did("increment", 0, 1, 1), did("increment", 2, 3, 1)], checker.COUNTED_TWICE),
    "a reward": ([did("credits", 0, 2, 0), did("reward", 1, 3, 10), did("credits", 4, 5, 10)], None),
    "a reward twice": ([did("reward", 0, 1, 20)], checker.WRONG_REWARD),
    "a late second reward": ([did("reward", 0, 1, 10), did("credits", 2, 3, 20)], checker.WRONG_REWARD),
    "two rewards with no answer": ([did("credits", 2, 3, 20)], checker.WRONG_REWARD),
    "a lost reward": ([did("reward", 0, 1, 10), did("credits", 2, 3, 0)], checker.WRONG_REWARD),
    "all slots taken": ([did("play", 0, 2), did("play", 1, 4), did("play", 3, 5)], None),
    "one more": ([did("play", 0, 4), did("play", 1, 4), did("play", 3, 5)], checker.TOO_MANY),
}


@pytest.mark.parametrize(("history", "violation"), HISTORIES.values(), ids=HISTORIES)
def test_known_histories(history, violation):
    assert {promise for promise, _ in checker.check(history, stream_limit=2)} == {violation} - {None}


def test_a_payload_names_its_write_unless_it_is_damaged():
    data = payload("a", 40)
    assert [name_in(each) for each in (data, data[:-1] + b"?", data[:-1], b"", "text")] == ["a", *[GARBAGE] * 4]


def faults(*arguments):
    result = run(sys.executable, "-m", "tests.faults", "--lease=1", *arguments, cwd=ROOT, seconds=280)
    return result.returncode, result.stdout.decode() + result.stderr.decode()


@pytest.mark.long
def test_a_short_run_keeps_every_promise():
    kinds = ("kill -9 of a server", "SIGSTOP of a sidecar", "sidecar to server black", "failing over", "SSD", "clocks")
    code, printed = faults("--seed=1", "--faults=6", *(f"--only={kind}" for kind in kinds))
    assert (code, "Violations: none" in printed) == (0, True), printed
    assert not (os.environ.get("CI") and "Left out: Wall" in printed)


@pytest.mark.deployments
@pytest.mark.parametrize("kind", ["sentinel", "cluster"])
def test_a_short_run_on_other_deployments_of_redis(kind):
    code, printed = faults(f"--redis={kind}", "--seed=1", "--faults=2", "--only=failing over", "--only=-9 of Redis")
    assert (code, "Violations: none" in printed) == (0, True), printed


@pytest.mark.deployments
@pytest.mark.timeout(600)
@pytest.mark.parametrize("mutant", MUTANTS)
def test_the_checker_notices_a_missing_safeguard(mutant):
    violation, *options = {
        "no-fence": (checker.STALE, "--only=a server joins"),
        "no-wait-for-commits": (checker.DISAGREEMENT, "--only=standby", "--lease=3"),
    }.get(mutant, (checker.STALE, "--only=SIGSTOP of a sidecar"))
    # A run may not expose the mutant: an app's own write of unknown outcome can make every host confirm its copies.
    for _ in range(5):
        code, printed = faults(f"--mutant={mutant}", "--faults=2", *options)
        if code:
            break
    assert (code, bool(re.search(f"Violations: .*{violation}", printed))) == (1, True), printed


LANGUAGES = [pytest.param("go", marks=pytest.mark.go), pytest.param("node", marks=pytest.mark.node)]


@pytest.mark.parametrize("language", LANGUAGES)
def test_a_short_run_with_an_app_in_another_language(language):
    kinds = ("--only=of a sidecar", "--only=sidecar to server black", "--only=-9 of a server")
    code, printed = faults(f"--app={language}", "--seed=1", "--faults=4", *kinds)
    assert (code, "Violations: none" in printed) == (0, True), printed


@pytest.mark.parametrize("language", LANGUAGES)
def test_the_checker_notices_a_reader_without_its_lease_check(language):
    mutant = f"--mutant=no-lease-check-in-{language}"
    code, printed = faults(f"--app={language}", mutant, "--faults=3", "--only=SIGSTOP of a sidecar")
    stale_readers = re.findall(r"^stale read\n.*\n.*\n.*host='(\w+)-", printed, re.MULTILINE)
    assert (code, set(stale_readers)) == (1, {language}), printed
