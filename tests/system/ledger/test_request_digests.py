"""Idempotency records of the first release, whose digests of requests told fewer of them apart."""

from collections import OrderedDict

import pytest

from tests.support.work import never
from warmside import RequestMismatch, keys
from warmside._compute.keying.legacy import legacy_form_of

PLAIN, ORDERED = {"a": 1}, OrderedDict(a=1)


def test_a_new_record_has_only_the_present_digest(site, a, namespace):
    a.run_once("k", lambda: 1, request=ORDERED)
    query = "SELECT request_sha256, legacy_request_sha256 FROM warmside.requests WHERE namespace = $1"
    [digests] = site.sql(query, namespace)
    assert keys.of(legacy_form_of(ORDERED)) not in list(digests)


def test_only_a_record_of_the_first_release_is_matched_by_the_old_digest(site, a, namespace):
    a.run_once("k", lambda: 1, request=PLAIN)
    with pytest.raises(RequestMismatch):
        a.run_once("k", never, request=ORDERED)
    site.sql("UPDATE warmside.requests SET legacy_request_sha256 = '' WHERE namespace = $1", namespace)
    assert a.run_once("k", never, request=ORDERED) == 1
