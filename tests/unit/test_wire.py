"""Values, records, addresses and statuses."""

import json
import os
import tempfile
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import warmside
from tests.support.shared_data import public_data
from warmside import Client, InvalidArgument, PermissionDenied, keys
from warmside.v1.entry_pb2 import Entry, Value
from warmside.v1.files_pb2 import ReadResponse
from warmside.wire import pieces, status, values
from warmside.wire.address import Address, default_run_dir, socket_target, usual_run_dir
from warmside_common import records
from warmside_common.rpc import failures

scalars = st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False, allow_infinity=False) | st.text()
scalars |= st.binary()
names = st.text() | st.sampled_from(["$bytes", "$$bytes", "$"])
json_data = st.recursive(scalars, lambda inner: st.lists(inner) | st.dictionaries(names, inner), max_leaves=20)


def nested(depth):
    return json.loads("[" * depth + "]" * depth)


@given(json_data)
def test_a_value_comes_back_as_it_went_in(value):
    encoded = values.encode(value)
    assert repr(values.decode(Value.FromString(encoded.SerializeToString()))) == repr(value)
    assert len(values.digest(encoded)) == 64


def test_the_rfc_8785_vectors():
    inputs = sorted(public_data("rfc8785/input").iterdir())
    assert inputs
    for source in inputs:
        document = source.read_text()
        assert keys.canonical_json(json.loads(document)) == (source.parents[1] / "output" / source.name).read_bytes()
        assert values.digest(Value(json=document)) == keys.of(json.loads(document))


def test_the_deepest_json():
    assert values.digest(values.encode(nested(200))) == keys.of(nested(200))


circular = []
circular += [circular, circular]


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda cache: cache.set("k", float("nan")), "JSON"),
        (lambda cache: cache.set("k", [10**400]), "canonical"),
        (lambda cache: cache.set("k", {1: 2}), "names are text"),
        (lambda cache: cache.set("k", [(1,)]), "tuple"),
        (lambda cache: cache.set("k", {"a": object()}), "object"),
        (lambda cache: cache.set("k", nested(201)), "200 deep"),
        (lambda cache: cache.set("k", circular), "200 deep"),
        (lambda cache: cache.set("k", "\ud800"), "surrogate"),
        (lambda cache: cache.set("k", bytes((16 << 20) + 1)), "16 MiB"),
        (lambda cache: cache.set("k", 1, tags="tag"), "list of tags"),
        (lambda cache: cache.set("k", 1, ttl=0), "1 ms"),
        (lambda cache: cache.set("k", 1, ttl=float("nan")), "1 ms"),
        (lambda cache: cache.set("k", 1, ttl="60"), "seconds"),
        (lambda cache: cache.set("k", 1, ttl=1, expires_at=1), "not both"),
        (lambda cache: cache.set("k", 1, expires_at=1e15), "Unix time"),
        (lambda cache: cache.set_many({"fine": 1, "": 2}), "1,024"),
        (lambda cache: cache.get(7), "must be text"),
        (lambda cache: cache.get("x" * 1025), "1,024"),
        (lambda cache: cache.get_many("abc"), "list of keys"),
        (lambda cache: cache.compare_and_set("k", 1, None), "version"),
        (lambda cache: cache.invalidate(), "tag"),
        (lambda cache: Client(namespace="a b"), "namespace"),
        (lambda cache: Client("host:99999"), "HOST:PORT"),
        (lambda cache: Client("http://host:7400"), "not a URL"),
    ],
)
def test_bad_arguments_are_refused_before_any_call(tmp_path, call, cause):
    with pytest.raises(InvalidArgument, match=cause):
        call(Client(tmp_path))


@given(st.data())
def test_any_change_to_a_record_is_noticed(data):
    entry = Entry(key="k", value=Value(text="value"), version=5)
    record = bytearray(records.pack("n", entry))
    assert records.unpack("n", "k", bytes(record)) == entry
    assert records.unpack("m", "k", bytes(record)) is records.unpack("n", "j", bytes(record)) is None
    place = data.draw(st.integers(0, len(record) - 1))
    assert records.unpack("n", "k", bytes(record[:place])) is None
    record[place] ^= data.draw(st.integers(1, 255))
    assert records.unpack("n", "k", bytes(record)) is None


def test_a_record_from_a_newer_release_is_not_taken_for_damage(monkeypatch):
    with monkeypatch.context() as newer:
        newer.setattr(records, "_VERSION_BYTE", bytes([records.FORMAT_VERSION + 1]))
        record = records.pack("n", Entry(key="k"))
    with pytest.raises(warmside.Unavailable, match="newer"):
        records.unpack("n", "k", record)


@pytest.mark.parametrize(
    ("given_address", "name", "is_sidecar"),
    [
        ("cache.internal:7400", "cache.internal:7400", False),
        ("[::1]:7400", "[::1]:7400", False),
        ("/run/a b%", "/run/a b%", True),
        ("unix:///run/w/sidecar.sock", "/run/w", True),
    ],
)
def test_addresses(given_address, name, is_sidecar):
    assert Address.resolve(given_address) == (name, Path(name) if is_sidecar else None)


def test_a_sockets_path_is_escaped_for_grpcio():
    assert socket_target(Path("/run/a b%")) == "unix:/run/a%20b%25/sidecar.sock"


@given(st.integers(1, 70_000) | st.sampled_from([127, 128, 16383, 16384, 1 << 20]), st.integers(0, 2**63))
def test_a_piece_of_a_file_is_plain_protobuf(size, offset):
    data, rest = b"\xff" * size, ReadResponse(offset=offset, checksum=7)
    message = pieces.pack(memoryview(data), rest)
    assert message == ReadResponse(data=data, offset=offset, checksum=7).SerializeToString()
    assert pieces.unpack(message) == (data, rest)
    assert pieces.unpack(rest.SerializeToString() + ReadResponse(data=data).SerializeToString())[0] == data


def test_every_error_survives_the_wire():
    kinds = [kind for kind in vars(warmside.errors).values() if isinstance(kind, type)]
    assert len(kinds) >= 8
    for kind in kinds:
        if kind in (warmside.CoolingDown, warmside.NotStoredWarning):
            continue  # Only the client makes these.
        error = failures.error_of(failures.failure_of(kind("why")))
        assert (type(error), str(error)) == (kind, "why")
        assert type(status.from_rpc(status.to_rpc(kind("why")), "a peer", writing=True)) is kind


def test_the_home_of_an_unknown_user_is_an_ordinary_folder(monkeypatch):
    monkeypatch.setenv("HOME", "/home/kim")
    monkeypatch.chdir("/")
    assert str(Address.resolve("~/run").run_dir) == "/home/kim/run"
    assert str(Address.resolve("~no-such-user/run").run_dir) == "/~no-such-user/run"


def test_another_users_folder_matters_only_to_one_who_would_use_it(tmp_path, monkeypatch):
    stranger = os.geteuid() + 1
    monkeypatch.setattr(os, "geteuid", lambda: stranger)
    monkeypatch.setattr(Path, "is_dir", lambda path: False)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    (taken := tmp_path / f"warmside-{stranger}").mkdir()
    assert usual_run_dir() == taken
    with pytest.raises(PermissionDenied, match="belongs to another user"):
        default_run_dir()
