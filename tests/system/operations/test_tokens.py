"""Tokens and their rights."""

from contextlib import suppress
from functools import partial

import grpc
import pytest
from google.protobuf import descriptor_pool, message_factory
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import ProtoReflectionDescriptorDatabase

from tests.support.command import complaint, output, warmside
from tests.support.fleet import ANY_PORT, Fleet
from tests.support.origins import Folder
from tests.support.tokens import secret, write_tokens
from tests.support.waiting import until
from tests.support.web import fetch
from warmside import PermissionDenied, Unavailable
from warmside.v1 import link_pb2 as link
from warmside.v1.link_pb2_grpc import LinkServiceStub
from warmside.v1.media_link_pb2 import CatchUpRequest
from warmside.v1.media_link_pb2_grpc import MediaLinkServiceStub
from warmside.v1.pipeline_pb2 import PipelineRequest
from warmside.v1.pipeline_pb2_grpc import PipelineServiceStub
from warmside_common.files.urls import Grant, UrlSigner
from warmside_common.rpc.link_version import LINK_VERSION
from warmside_server.access import rules

TOKENS = {
    "admin": "admin = true",
    "nobody": "",
    "prometheus": "monitor = true",
    "tenant": """sidecar = true
        namespaces = {"shop-*" = "write", prices = "read", own = "admin"}
        paths = {"videos/free/" = "read", "업로드" = "write"}""",
}


@pytest.fixture(scope="module")
def guarded(postgres):
    with Fleet(postgres) as fleet:
        tokens = write_tokens(fleet.folder / "tokens.toml", TOKENS)
        fleet.first, fleet.second = fleet.servers({}, {}, tokens_file=tokens, lease=10, public_url="http://127.0.0.1")
        fleet.tenant = fleet.sidecar(fleet.first, token=secret("tenant"))
        fleet.trusted = fleet.sidecar(fleet.second, token=secret("admin"))
        for path in ("videos/free/a", "videos/free/b", "videos/freeze", "videos/paid/c", "secret/d"):
            Folder(fleet.origin).write(path, path.encode())
        yield fleet


@pytest.fixture(params=["through its sidecar", "straight to a server"])
def tenant(request, guarded):
    if "sidecar" in request.param:
        return guarded.tenant.client
    return lambda *namespace: guarded.first.client(*namespace, token=secret("tenant"))


def channel_of(fleet, name):
    return _WithToken(fleet.first.channel(), [("authorization", f"Bearer {secret(name)}")] if name else [])


class _WithToken:
    def __init__(self, channel, metadata):
        self._channel, self._metadata = channel, metadata

    def __getattr__(self, kind):
        factory = getattr(self._channel, kind)
        return lambda *arguments, **options: partial(factory(*arguments, **options), metadata=self._metadata)


def reflected_methods(channel):
    database = ProtoReflectionDescriptorDatabase(channel)
    pool = descriptor_pool.DescriptorPool(database)
    return [method for service in database.get_services() for method in pool.FindServiceByName(service).methods]


def status_of(channel, method):
    """Of a call about the key, path or folder "secret"."""
    request = message_factory.GetMessageClass(method.input_type)()
    for field in method.input_type.fields:
        if field.name in ("key", "keys", "path", "folder") and field.type == field.TYPE_STRING:
            getattr(request, field.name).append("secret") if field.is_repeated else setattr(
                request, field.name, "secret"
            )
    call = channel.stream_stream(path_of(method))(iter([request.SerializeToString()]), timeout=30)
    with suppress(grpc.RpcError):
        next(call, None)
    call.cancel()
    return call.code()


def path_of(method):
    return f"/{method.containing_service.full_name}/{method.name}"


def test_no_method_is_left_open(guarded):
    methods = reflected_methods(channel_of(guarded, "admin"))
    assert {*map(path_of, methods)} == {*rules.RULES, *rules.OPEN}

    def let_in(name, refusal):
        channel = channel_of(guarded, name)
        return {method.full_name.split(".", 2)[2] for method in methods if status_of(channel, method) != refusal}

    for name in (None, "a-stranger"):
        assert let_in(name, grpc.StatusCode.UNAUTHENTICATED) == {"v1.Health.Check"}
    assert let_in("nobody", grpc.StatusCode.PERMISSION_DENIED) == {
        "v1.Health.Check",
        "v1.Health.List",
        "v1.Health.Watch",
        "v1alpha.ServerReflection.ServerReflectionInfo",
        "NamespaceService.ListNamespaces",
    }
    [announce] = [method for method in methods if method.name == "Announce"]
    assert status_of(channel_of(guarded, "admin"), announce) == grpc.StatusCode.PERMISSION_DENIED


def test_each_call_of_a_pipeline_needs_its_right(guarded):
    def outcome(**call):
        frames = iter([PipelineRequest(calls=[{"get": {"namespace": "shop-1", "key": "k"}}, call])])
        stream = PipelineServiceStub(channel_of(guarded, "tenant")).Pipeline(frames, timeout=30)
        with suppress(grpc.RpcError):
            list(stream)
        return stream.code().name

    assert (
        outcome(get={"namespace": "prices", "key": "k"}) == outcome(delete={"namespace": "shop-1", "key": "k"}) == "OK"
    )
    for kind, namespace in (("get", "secret"), ("get", ""), ("set", "prices"), ("delete", "prices")):
        assert outcome(**{kind: {"namespace": namespace, "key": "k"}}) == "PERMISSION_DENIED"


def test_rights_on_namespaces(guarded, tenant):
    for namespace in ("prices", "secret", "shop"):
        guarded.trusted.client(namespace).set("k", "theirs")
    shop, prices = tenant("shop-1"), tenant("prices")
    shop.set("k", "own")
    assert (shop.get("k"), prices.get("k"), tenant().namespaces.update("own", disk=False).disk) == (
        "own",
        "theirs",
        False,
    )
    assert [namespace.name for namespace in shop.namespaces.list()] == ["own"]
    for refused in (
        lambda: prices.set("k", "mine"),
        lambda: prices.set("k", bytes(1 << 20)),
        lambda: prices.lock("k"),
        lambda: shop.namespaces.update("shop-1", durable=True),
        lambda: tenant("secret").get("k"),
        lambda: tenant("shop").get_many(["k"]),
        lambda: tenant("secret").watch(),
        lambda: list(tenant("secret").iter_keys()),
        lambda: tenant("secret").stats(),
    ):
        with pytest.raises(PermissionDenied, match="'tenant' lacks the right"):
            refused()
    guarded.trusted.client("prices").set("k", "changed")
    assert (prices.get("k"), prices.get_or_compute("absent", lambda: "computed all the same")) == (
        "changed",
        "computed all the same",
    )


def test_rights_on_paths(guarded, tenant):
    files = tenant().files
    assert files.open("videos/free/a").read() == b"videos/free/a"
    assert files.delete(files.put("업로드/f", b"bytes").path)
    assert [entry.path for entry in files.iter_folder("videos", recursive=True)] == [
        "videos/free",
        "videos/free/a",
        "videos/free/b",
    ]
    assert files.list_folder("videos", page_size=1).next_page_token is None
    for path in ("videos/free/a", "secret/d"):
        guarded.trusted.client().files.warm(path)
    assert {holding.path for holding in files.locate()} == {"videos/free/a"}
    for refused in (
        *(lambda path=path: files.open(path) for path in ("videos/freeze", "videos/paid/c", "secret/absent")),
        lambda: files.url("secret/d"),
        lambda: files.warm("secret/d"),
        lambda: files.list_folder("secret"),
        lambda: files.put("videos/free/new", b""),
        lambda: files.evict("videos/free/a"),
        files.rotate_url_key,
        lambda: tenant().events.publish("content_deleted", "videos/free/a"),
    ):
        with pytest.raises(PermissionDenied):
            refused()


def test_events_about_other_paths_are_left_out(guarded, tenant):
    with tenant().events.subscribe(["content_added"]) as events:
        for path in ("secret/d", "videos/free/a"):
            guarded.trusted.client().events.publish("content_added", path)
        assert next(events).path == "videos/free/a"


def test_a_sidecar_is_told_nothing_of_what_it_may_not_read(guarded):
    proxy = guarded.proxy(guarded.first.port)
    sidecar = guarded.sidecar(proxy, token=secret("tenant"))
    for namespace, path in (("hidden-space", "secret/hidden-file"), ("prices", "videos/free/told-file")):
        trusted = guarded.trusted.client(namespace)
        trusted.invalidate(f"tag-in-{namespace}")
        trusted.events.publish("content_deleted", path)
        trusted.files.locate(path)
    sidecar.child.stop()
    assert [name in proxy.seen["down"] for name in (b"hidden", b"tag-in-prices", b"told-file")] == [False, True, True]


def test_a_sidecars_keys_sign_only_for_its_own_paths(guarded):
    keys = MediaLinkServiceStub(channel_of(guarded, "tenant")).CatchUp(CatchUpRequest()).url_keys
    urls = [host.client().files.url("videos/free/a") for host in (guarded.tenant, guarded.trusted)]
    assert [fetch(url, via=host).status for url in urls for host in (guarded.tenant, guarded.trusted)] == [200] * 4
    assert fetch(guarded.trusted.client().files.url("secret/d"), via=guarded.tenant).status == 403
    for key in keys:
        key.folder = ""
        assert (
            fetch(UrlSigner("http://127.0.0.1", [key]).sign(Grant("secret/d", 2**35)), via=guarded.trusted).status
            == 403
        )


def test_only_a_sidecars_token_can_hold_a_lease(guarded):
    heartbeat = link.LinkRequest(messages=[link.Up(heartbeat=link.Heartbeat(host="h", link_version=LINK_VERSION))])
    with pytest.raises(grpc.RpcError, match="to act as a sidecar"):
        next(LinkServiceStub(channel_of(guarded, "prometheus")).Link(iter([heartbeat])))


def test_metrics_need_a_token_and_probes_none(guarded):
    answers = [guarded.first.http("/metrics", name and secret(name))[0] for name in (None, "tenant", "prometheus")]
    assert (answers, guarded.first.http("/readyz")[0]) == ([401, 401, 200], 200)


def test_the_command_takes_a_token_from_its_environment(guarded, tmp_path):
    (tmp_path / "token").write_text(f"{secret('admin')}\r\n", encoding="utf-16")
    address = {"WARMSIDE_ADDRESS": guarded.first.address}
    assert "needs a bearer token" in complaint(warmside("set", "k", "v", env=address), 4)
    output(warmside("set", "k", "v", env=address | {"WARMSIDE_TOKEN_FILE": tmp_path / "token"}))


def test_rights_that_are_taken_away_end_at_once(fleet):
    file = write_tokens(fleet.folder / "tokens.toml", TOKENS)
    server = fleet.server(tokens_file=file)
    sidecar = fleet.sidecar(server, token=secret("tenant"))
    server.client("prices", token=secret("admin")).set("k", "cached")
    prices, watch = sidecar.client("prices"), server.client("prices", token=secret("tenant")).watch()
    until(lambda: prices.get_entry("k").source == "memory")

    with file.open("a") as end:  # A rewrite would empty it first, and an empty file is valid.
        end.write("[half written")
    until(lambda: "stay in use" in server.child.output())
    assert server.client("prices", token=secret("tenant")).get("k") == "cached"
    for path in ("videos/free/a", "업로드/f"):
        Folder(fleet.origin).write(path, b"film")
        prices.files.warm(path)
    narrower = 'sidecar = true\nnamespaces = {default = "write"}\npaths = {videos = "read"}'
    write_tokens(file, TOKENS | {"tenant": narrower})
    with pytest.raises(PermissionDenied):
        next(watch)
    until(lambda: sidecar.client().set("k", "now allowed"))
    with pytest.raises(PermissionDenied):
        prices.get("k")

    until(lambda: [holding.path for holding in prices.files.locate(all_hosts=False)] == ["videos/free/a"])

    write_tokens(file, {})
    until(lambda: not sidecar.is_ready())
    with pytest.raises(Unavailable, match="does not know this token"):
        sidecar.client(timeout=5).get("k")
    with pytest.raises(Unavailable):
        prices.files.open("videos/free/a")


def test_a_client_follows_its_token_file(fleet, monkeypatch):
    (file := fleet.folder / "token").write_text(secret("old"))
    server = fleet.server(token_file=file)
    monkeypatch.setenv("WARMSIDE_TOKEN_FILE", str(file))
    cache, unopened = server.client(), server.client()
    cache.set("k", "v")
    file.unlink()
    assert unopened.get_or_compute("k", lambda: "computed") == "computed"
    file.write_text(secret("new"))
    until(lambda: server.http("/metrics", secret("new"))[0] == 200)
    assert cache.get("k") == "v"


@pytest.mark.parametrize(
    ("content", "fault"),
    [
        ('[a]\nsecret = "s3cr3t-of-16-letters" and more', "not valid TOML"),
        ('[a]\nsecret = "s3cr3t"', "16 to 1,024"),
        ('[a]\nsha256 = "s3cr3t-in-the-wrong-place"', "64 hex digits"),
        ('[a]\nsecret = "s3cr3t-of-16-letters"\nnamespace = {}', "'namespace' is none of"),
        ('[a]\nsecret = "s3cr3t-of-16-letters"\npaths = {"a*" = "read"}', "not a pattern"),
        ('[a]\nsecret = "s3cr3t-of-16-letters"\npaths = {a = "all"}', "read, write or admin"),
    ],
)
def test_a_bad_tokens_file_is_refused_without_quoting_it(tmp_path, content, fault):
    (tmp_path / "tokens.toml").write_text(content)
    flags = "--redis=redis://127.0.0.1:1", "--postgres=postgresql://127.0.0.1:1/", f"--http={ANY_PORT}"
    line = complaint(warmside("server", *flags, "--tokens-file", tmp_path / "tokens.toml"), 2)
    assert (fault in line, "s3cr3t" in line) == (True, False)


def test_a_token_for_one_folder_ends_only_its_own_slots(guarded, tenant, namespace):
    trusted, limited, theirs, own = guarded.trusted.client(), tenant(), f"{namespace} kim", f"{namespace} lee"
    holds = "SELECT h.host FROM warmside.holds AS h JOIN warmside.slots AS s ON slot = s.id WHERE holder = $1"
    trusted.acquire_slot(theirs)
    limited.acquire_slot(theirs)
    limited.renew_slot(theirs)
    limited.events.publish("stream_ended", "업로드/any", user=theirs)
    with pytest.raises(PermissionDenied, match="another token"):
        limited.release_slot(theirs)
    assert guarded.sql(holds, theirs.encode()) == [(guarded.trusted.settings["host_name"],)]

    for releaser in (limited, trusted):
        assert (limited.acquire_slot(own).granted, releaser.release_slot(own)) == (True, True)
    assert trusted.release_slot(theirs)
