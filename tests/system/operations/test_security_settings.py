"""A security setting is applied or refused, and never ignored."""

import pytest

from tests.support.command import complaint, warmside
from tests.support.node import Node
from tests.support.origins import Bucket
from warmside import AsyncClient, Client, InvalidArgument, Tls, Unavailable
from warmside_server.stores.postgres.endpoint import PostgresEndpoint
from warmside_server.stores.redis.node import Node as RedisNode
from warmside_server.stores.redis.primary import Redis

TOKEN = "a-token-that-is-long-enough"


@pytest.fixture
def examine_up(tmp_path):
    """What `up` makes of a settings file. It starts nothing."""

    def examine(settings, **environment):
        (tmp_path / "up.toml").write_text(settings)
        ports = (f"--{flag}=127.0.0.1:0" for flag in ("listen", "http", "sidecar-http"))
        folders = f"--data-dir={tmp_path}", "--run-dir=/dev/shm/no such run"
        return warmside(
            "doctor", "up", f"--config={tmp_path}/up.toml", *ports, *folders, env=environment
        ).stdout.decode()

    return examine


@pytest.mark.parametrize(
    ("table", "line"),
    [
        ("server", 'token-file = "token"'),
        ("server", 'tokens_file = "tokens.toml"'),
        ("server", 'tls-client-ca = "ca.pem"'),
        ("server", "origin-read-only = true"),
        ("sidecar", f'metrics-token = "{TOKEN}"'),
        ("sidecar", 'http-tls-cert = "cert.pem"'),
        ("sidecar", 'stale-files = "refuse"'),
    ],
)
def test_up_refuses_a_security_setting_in_a_table_that_it_does_not_read(examine_up, table, line):
    assert f"`up` does not read [{table}], so its {line.split()[0]!r}" in examine_up(f"[{table}]\n{line}\n")


def test_up_takes_a_file_whose_own_table_decides(examine_up):
    settings = f'[server]\ntoken-file = "absent"\nlease = "5s"\n[up]\ntoken = "{TOKEN}"\n'
    assert "Nothing needs fixing" in examine_up(settings)


def test_up_does_not_drop_an_authority(examine_up):
    assert "needs --tls-cert" in examine_up('[up]\ntls-ca = "ca.pem"')
    assert "needs --tls-cert" in examine_up("", WARMSIDE_TLS_CA="ca.pem")


@pytest.mark.parametrize("flag", ["--tls-ca", "--token", "--metrics-token"])
def test_an_empty_flag_does_not_turn_a_protection_off(flag, tmp_path):
    flags = "--server=127.0.0.1:1", "--http=127.0.0.1:0", f"--run-dir={tmp_path}", "--disk=0"
    assert f"{flag} is empty" in complaint(warmside("doctor", f"{flag}=", *flags), 2)


@pytest.mark.parametrize("kind", [Client, AsyncClient])
@pytest.mark.parametrize("given", [{"token": TOKEN}, {"tls": Tls()}], ids=["token", "tls"])
def test_a_client_of_a_sidecar_refuses_credentials(kind, given, tmp_path):
    with pytest.raises(InvalidArgument, match="the rights of its sidecar"):
        kind(tmp_path, **given)


def test_the_variables_are_for_servers_and_do_not_stop_a_client_of_a_sidecar(site, monkeypatch):
    monkeypatch.setenv("WARMSIDE_TOKEN", TOKEN)
    monkeypatch.setenv("WARMSIDE_TLS_CA", "system")
    with Client(site.a.address) as cache:
        assert cache.get("absent") is None


@pytest.mark.parametrize("tls", [True, False, "ca.pem"])
def test_tls_is_a_tls(tls):
    with pytest.raises(InvalidArgument, match=r"warmside\.Tls"):
        Client("127.0.0.1:1", tls=tls)


@pytest.mark.parametrize("ca", ["", None])
def test_a_missing_authority_does_not_mean_the_public_ones(ca):
    with pytest.raises(InvalidArgument, match="system"):
        Tls(ca)


@pytest.mark.node
def test_node_refuses_what_it_would_not_apply(site, namespace):
    node = Node(site.stack, site.a.address, namespace)
    for code, cause in (
        ("new warmside.Client({token: 'a-token-that-is-long-enough'})", "the rights of its sidecar"),
        ("new warmside.Client({credentials: {}})", "the rights of its sidecar"),
        ("new warmside.Client({address: '127.0.0.1:1', tls: {ca: 'ca.pem'}})", "credentials"),
        ("process.env.WARMSIDE_TLS_KEY = '/dev/null'; new warmside.Client({address: '127.0.0.1:1'})", "or neither"),
    ):
        error = node.error(code)
        assert (error.startswith("InvalidArgument: "), cause in error) == (True, True), error
    assert node("process.env.WARMSIDE_TOKEN = given; return new warmside.Client().set('k', 1)", TOKEN)


@pytest.mark.parametrize(
    ("variables", "options", "cause"),
    [
        ({"PGGSSENCMODE": "require"}, "", "PGGSSENCMODE"),
        ({"PGREQUIREAUTH": "scram-sha-256"}, "", "PGREQUIREAUTH"),
        ({"PGREQUIREPEER": "postgres"}, "", "PGREQUIREPEER"),
        ({"PGREQUIRESSL": "1"}, "", "PGREQUIRESSL"),
        ({"PGSSLCERTMODE": "require"}, "", "PGSSLCERTMODE"),
        ({"PGSSLCRLDIR": "/crl"}, "", "PGSSLCRLDIR"),
        ({"PGSSLSNI": "0"}, "", "PGSSLSNI"),
        ({"PGSSLMINPROTOCOLVERSION": "TLSv1.4"}, "", "PGSSLMINPROTOCOLVERSION"),
        ({"PGHOSTADDR": "127.0.0.2"}, "", "PGHOSTADDR"),
        ({"PGSERVICE": "strict"}, "", "PGSERVICE"),
        ({}, "service=strict", "service"),
        ({"PGCHANNELBINDING": "required"}, "", "PGCHANNELBINDING"),
        ({"PGCHANNELBINDING": "require"}, "sslmode=disable", "needs TLS"),
        ({"PGSSLMODE": "disable"}, "channel_binding=require", "needs TLS"),
        ({"PGSSLROOTCERT": "system"}, "sslmode=require", "needs sslmode=verify-full"),
        ({"PGSSLROOTCERT": "ca.pem"}, "sslmode=prefer", "does not check"),
        ({"PGSSLMODE": "disable"}, "sslrootcert=ca.pem", "does not check"),
        ({"PGSSLCRL": "crl.pem"}, "sslmode=require", "needs sslrootcert"),
        ({"PGSSLKEY": "key.pem"}, "sslmode=require", "needs sslcert"),
        ({}, "ssl=true&sslmode=prefer", "ssl=true"),
    ],
)
def test_a_protection_of_postgres_that_cannot_be_given_is_refused(variables, options, cause, monkeypatch, tmp_path):
    for name, value in (variables | {"HOME": str(tmp_path)}).items():
        monkeypatch.setenv(name, value)
    with pytest.raises(InvalidArgument, match=cause):
        PostgresEndpoint(f"postgresql://kim@127.0.0.1:1/db?{options}")


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("redis://127.0.0.1:1?ssl_ca_certs=ca.pem", "needs rediss://"),
        ("redis://127.0.0.1:1?ssl=true", "needs rediss://"),
        ("rediss://127.0.0.1:1?ssl_keyfile=key.pem", "needs ssl_certfile"),
        ("rediss://127.0.0.1:1?ssl_ca_certs=", "ssl_ca_certs"),
        ("rediss://127.0.0.1:1?ssl_ca_certs=ca.pem&ssl_cert_reqs=none", "ssl_cert_reqs"),
        ("rediss://127.0.0.1:1?ssl_check_hostname=true&ssl_cert_reqs=none", "ssl_cert_reqs"),
        ("rediss://127.0.0.1:1?credential_provider=vault", "credential_provider"),
    ],
)
def test_an_option_of_redis_that_would_have_no_effect_is_refused(url, cause):
    with pytest.raises(InvalidArgument, match=cause):
        RedisNode(url)


def test_a_sentinels_user_needs_its_password():
    with pytest.raises(InvalidArgument, match="needs sentinel_password"):
        Redis("redis+sentinel://127.0.0.1:1/cache?sentinel_username=kim")


@pytest.mark.parametrize(
    "url", ["redis+cluster://127.0.0.1:1?ssl_ca_certs=ca.pem", "rediss+sentinel://127.0.0.1:1/c?ssl_ca_certs="]
)
async def test_the_same_goes_for_cluster_and_sentinel(url):
    with pytest.raises(InvalidArgument, match="ssl_ca_certs"):
        await Redis(url).identify()


def test_a_folder_takes_no_password(fleet):
    flags = f"--origin={fleet.origin}", "--origin-password=unused"
    assert "is a folder" in complaint(warmside("server", *fleet.server_flags(), *flags), 2)


@pytest.mark.long
def test_s3_is_not_called_in_the_clear_if_that_is_forbidden(fleet):
    (bucket := Bucket(fleet)).write("a", b"a")
    assert fleet.server(origin=bucket.url).client().files.stat("a").size == 1
    fleet.environment = {"AWS_ALLOW_HTTP": "false"}
    with pytest.raises(Unavailable):
        fleet.server(origin=bucket.url).client().files.stat("a")
