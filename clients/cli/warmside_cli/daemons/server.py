"""`warmside server`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from warmside import InvalidArgument
from warmside.wire.credentials import check_token
from warmside_cli.console.extras import needing
from warmside_cli.console.options import one_of, setting
from warmside_cli.console.units import format_duration, parse_duration, parse_size
from warmside_cli.daemons import importing, options
from warmside_cli.daemons import security_options as security

if TYPE_CHECKING:
    from warmside_server.settings import ServerSettings

app = typer.Typer()

_YEAR = 365 * 86400
_MAX_COUNT = 1_000_000
_MIN_CHECK_RATE = 256 * 1024


def server_settings(
    context: typer.Context,
    redis: Annotated[
        str | None,
        setting(
            "--redis",
            "URL",
            "Like redis://:password@host:6379/0, redis+sentinel:// or redis+cluster://.",
            holds_secret=True,
        ),
    ] = None,
    postgres: Annotated[
        str | None, setting("--postgres", "URL", "Like postgresql://user@host/database.", holds_secret=True)
    ] = None,
    redis_file: Annotated[Path | None, setting("--redis-file", "FILE", "Holds the Redis URL.")] = None,
    postgres_file: Annotated[Path | None, setting("--postgres-file", "FILE", "Holds the Postgres URL.")] = None,
    deployment: Annotated[
        str | None, setting("--deployment", "NAME", "Keeps it apart from others in one database.")
    ] = None,
    origin: Annotated[
        str | None,
        setting(
            "--origin", "WHERE", "A folder, smb://user@host:445/share/folder, or s3://bucket/prefix.", holds_secret=True
        ),
    ] = None,
    origin_read_only: Annotated[
        bool, setting("--origin-read-only", "", "Never store or remove anything there.")
    ] = False,
    listen: Annotated[
        str, setting("--listen", "HOST:PORT", "The server's gRPC address. Port 0 picks a free one.")
    ] = options.LISTEN,
    http: options.Http = options.SERVER_HTTP,
    advertise: Annotated[
        str | None, setting("--advertise", "HOST:PORT", "How other servers reach this one. Default: --listen.")
    ] = None,
    lease: Annotated[str, setting("--lease", "TIME", "How long a dead host can delay a write.")] = "3s",
    postgres_grace: Annotated[
        str, setting("--postgres-grace", "TIME", "How long values outlive an outage of Postgres, or 0.")
    ] = "5m",
    directory_entries: Annotated[
        int, setting("--directory-entries", "N", "The most copies on sidecars to keep track of.", min=1)
    ] = 2_000_000,
    connect_timeout: Annotated[
        str | None, setting("--connect-timeout", "TIME", "Give up on Redis and Postgres at the start. Default: never.")
    ] = None,
    origin_password: Annotated[
        str | None, setting("--origin-password", "TEXT", "The NAS's password, or S3's secret.", holds_secret=True)
    ] = None,
    origin_password_file: Annotated[Path | None, setting("--origin-password-file", "FILE", "Holds it.")] = None,
    origin_timeout: Annotated[
        str, setting("--origin-timeout", "TIME", "How long to wait for a sleeping origin.")
    ] = "30s",
    origin_notices: Annotated[
        str, setting("--origin-notices", "follow|ignore", "The origin's reports of changed files.")
    ] = "follow",
    check_rate: Annotated[
        str, setting("--check-rate", "SIZE", "Compare this much of the copies with the origin each second, or 0.")
    ] = "4MiB",
    version_check: Annotated[str, setting("--version-check", "TIME", "How long a file's version is trusted.")] = "10s",
    hot_views: Annotated[int, setting("--hot-views", "N", "This many views make a file hot.", min=1)] = 5,
    hot_window: Annotated[str, setting("--hot-window", "TIME", "How long a view counts.")] = "7d",
    max_streams: Annotated[int, setting("--max-streams", "N", "The fleet's slots.", min=1, max=_MAX_COUNT)] = 100,
    max_streams_per_host: Annotated[
        int | None, setting("--max-streams-per-host", "N", "Default: no limit.", min=1, max=_MAX_COUNT)
    ] = None,
    max_streams_per_user: Annotated[
        int | None, setting("--max-streams-per-user", "N", "Default: no limit.", min=1, max=_MAX_COUNT)
    ] = None,
    max_queue: Annotated[
        int, setting("--max-queue", "N", "The longest queue for slots.", min=0, max=_MAX_COUNT)
    ] = 1000,
    slot_idle: Annotated[str, setting("--slot-idle", "TIME", "A slot ends after this long without use.")] = "60m",
    slot_grace: Annotated[
        str, setting("--slot-grace", "TIME", "How long a disconnected host keeps streaming.")
    ] = "60s",
    public_url: options.PublicUrl = None,
    token: security.Token = None,
    token_file: security.TokenFile = None,
    tokens_file: Annotated[Path | None, setting("--tokens-file", "FILE", "Tokens and their rights, in TOML.")] = None,
    tls_cert: security.TlsCert = None,
    tls_key: security.TlsKey = None,
    tls_ca: security.TlsCa = None,
    tls_client_ca: Annotated[Path | None, setting("--tls-client-ca", "FILE", "Turns on mutual TLS for gRPC.")] = None,
    http_tls_cert: security.HttpTlsCert = None,
    http_tls_key: security.HttpTlsKey = None,
    http_tls_client_ca: security.HttpTlsClientCa = None,
    http_hosts: security.HttpHosts = "",
    insecure: security.Insecure = False,
    # How `up`, the demo and the fixtures give a server the token that it publishes for its user's clients.
    private_token: Annotated[str | None, setting("--private-token", "TEXT", "", hidden=True, holds_secret=True)] = None,
) -> "ServerSettings":
    from warmside_server.settings import AccessSettings, MediaSettings, ServerSettings

    if tls_ca and not tls_cert:
        raise InvalidArgument("a server with --tls-ca or $WARMSIDE_TLS_CA needs --tls-cert and --tls-key too")
    advertised = options.parse_address(advertise, "--advertise") if advertise else None
    return ServerSettings(
        redis=_required(options.secret_of(context, "redis", redis, redis_file), "--redis"),
        postgres=_required(options.secret_of(context, "postgres", postgres, postgres_file), "--postgres"),
        deployment=deployment,
        access=AccessSettings(
            *options.secret_or_file(context, "token", token, token_file),
            tokens_file=tokens_file,
            tls=security.listener_tls("--tls", tls_cert, tls_key, tls_client_ca),
            peer_tls=security.calling_tls(tls_ca or tls_client_ca, tls_cert, tls_key),
            http_tls=security.listener_tls("--http-tls", http_tls_cert, http_tls_key, http_tls_client_ca),
            insecure=insecure,
            private_token=private_token and check_token(private_token),
            http_hosts=security.http_hosts(http_hosts) | ({advertised.host} if advertised else set()),
        ),
        media=MediaSettings(
            origin=origin,
            origin_read_only=origin_read_only,
            origin_password=options.password_of(context, "origin_password", origin_password, origin_password_file),
            origin_timeout=_duration(origin_timeout, "--origin-timeout", 0.1, 90),
            watch_origin=one_of(origin_notices, ("follow", "ignore"), "--origin-notices") == "follow",
            check_rate=_check_rate(check_rate),
            version_check=_duration(version_check, "--version-check", 0, 600),
            hot_views=hot_views,
            hot_window=_duration(hot_window, "--hot-window", 0.1, _YEAR),
            max_streams=max_streams,
            max_streams_per_host=max_streams_per_host,
            max_streams_per_user=max_streams_per_user,
            max_queue=max_queue,
            slot_idle=_duration(slot_idle, "--slot-idle", 0.5, _YEAR),
            slot_grace=_duration(slot_grace, "--slot-grace", 0.5, 86400),
            public_url=options.parse_public_url(public_url),
        ),
        listen=options.parse_address(listen, "--listen"),
        http=options.parse_address(http, "--http"),
        advertise=advertised,
        lease=_duration(lease, "--lease", 0.5, 30),
        postgres_grace=_duration(postgres_grace, "--postgres-grace", 0, 3600),
        directory_entries=directory_entries,
        connect_timeout=parse_duration(connect_timeout, "--connect-timeout") if connect_timeout else None,
    )


@app.command()
@options.taking_flags_of(server_settings)
def server(
    context: typer.Context,
    log_level: options.LogLevel = "info",
    log_format: options.LogFormat = "text",
    config: options.Config = None,
    **flags: Any,
) -> None:
    """Run a server, in front of Redis, Postgres and the origin."""
    with needing("server"), importing.quickly():
        from warmside_common.process import lifecycle
        from warmside_server import doctor
        from warmside_server.app import serving

    settings = server_settings(context, **flags)
    logging = options.parse_logging(log_level, log_format)
    if context.obj is None:
        lifecycle.run("server", serving(settings), *logging)
    else:  # For `doctor`.
        context.obj.append(doctor.examine(settings))


def _required(url: str | None, flag: str) -> str:
    if not url:
        raise InvalidArgument(f"a server needs {flag} URL or {flag}-file; `warmside up` brings its own")
    return url


def _check_rate(given: str) -> int:
    if 0 < (rate := parse_size(given, "--check-rate")) < _MIN_CHECK_RATE:
        raise InvalidArgument(f"--check-rate is 0, or at least 256KiB, not {given}")
    return rate


def _duration(given: str, flag: str, minimum: float, maximum: float) -> float:
    if not minimum <= (seconds := parse_duration(given, flag)) <= maximum:
        raise InvalidArgument(f"{flag} is from {format_duration(minimum)} to {format_duration(maximum)}, not {given}")
    return seconds
