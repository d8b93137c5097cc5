"""Reads a Postgres URL as hosted services and frameworks write it, with libpq's variables for security. No I/O.

asyncpg knows only some of libpq's options, and would send the others to Postgres as settings.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NoReturn
from urllib.parse import parse_qsl, quote, urlencode

from warmside.errors import InvalidArgument
from warmside.wire.passwords import shown
from warmside_server.stores.base import location

URL_HELP = (
    "--postgres takes a URL like postgresql://user:password@host:5432/database, "
    "with valid options only, and percent-encoded passwords"
)
_SCHEME = re.compile(r"(jdbc:)?postgres(ql)?(\+\w+)?://")
_IGNORED = {
    # Warmside has its own deadlines and pool, and finds a pooler by itself.
    *(
        "connect_timeout",
        "tcp_user_timeout",
        "keepalives",
        "keepalives_idle",
        "keepalives_interval",
        "keepalives_count",
    ),
    *("connection_limit", "pool_timeout", "pool_mode", "pgbouncer", "load_balance_hosts", "supa", "uselibpqcompat"),
    *("prepared_statement_cache_size", "statement_cache_size", "schema", "fallback_application_name"),
    "sslcompression",
}
_TLS_VERSIONS = ("TLSv1", "TLSv1.1", "TLSv1.2", "TLSv1.3")
_CHOICES = {
    "sslmode": ("disable", "allow", "prefer", "require", "verify-ca", "verify-full"),
    "ssl_min_protocol_version": _TLS_VERSIONS,
    "ssl_max_protocol_version": _TLS_VERSIONS,
    "channel_binding": ("disable", "prefer", "require"),
    "gssencmode": ("disable", "prefer"),
    "sslcertmode": ("allow",),
    "sslsni": ("1",),
    "requiressl": ("0",),
    # asyncpg reads only some of a service's options, and drops the others.
    **dict.fromkeys(("require_auth", "requirepeer", "sslcrldir", "hostaddr", "service"), ()),
}
"""Any other value asks for a protection that Warmside cannot give."""
_PASSED_ON = ("sslmode", "ssl_min_protocol_version", "ssl_max_protocol_version")
_VARIABLES = {
    name: f"PG{name.replace('_', '').upper()}" for name in (*_CHOICES, "sslrootcert", "sslcert", "sslkey", "sslcrl")
}
"""libpq's variable for each option that concerns security."""
_UNCHECKED_MODES = ("disable", "allow", "prefer")
_SSL_SWITCHES = {"true": "verify-full", "1": "verify-full", "false": "disable", "0": "disable"}


@dataclass(frozen=True)
class PostgresUrl:
    hosts: str
    one_for_each_host: list[str]
    options: dict[str, str]

    @classmethod
    def parse(cls, text: str, environment: Mapping[str, str]) -> "PostgresUrl":
        """As in libpq, an option in the URL overrides its variable."""
        try:
            if not (scheme := _SCHEME.match(text)):
                raise ValueError
            url = f"postgresql://{text[scheme.end() :]}"
            hosts, (base, _, query) = location(url), url.partition("?")
            if base.count("@") > 1:  # asyncpg would take the rest of the password for the host.
                raise ValueError
            given = dict(parse_qsl(query.rstrip("&"), strict_parsing=bool(query)))
        except ValueError:
            raise InvalidArgument(URL_HELP) from None
        options = _checked(_with_sslmode(given), environment)
        if options.get("channel_binding") == "require" and hosts[:1] in ("", "/", ":"):
            raise InvalidArgument("channel_binding=require needs the host in the URL of --postgres")
        passed_on = {name: value for name, value in options.items() if not _is_ours(name, value)}
        before, _, after = base.rpartition(hosts) if "," in hosts else (base, "", "")
        bases = [before + host + after for host in hosts.split(",")] if "," in hosts else [base]
        return cls(hosts, [f"{each}?{urlencode(passed_on, quote_via=quote)}" for each in bases], options)


def _with_sslmode(given: dict[str, str]) -> dict[str, str]:
    if switch := given.pop("ssl", None):  # As JDBC and SQLAlchemy write it.
        asked = _SSL_SWITCHES.get(switch.lower(), switch)
        if given.setdefault("sslmode", asked) in _UNCHECKED_MODES and asked not in _UNCHECKED_MODES:
            raise InvalidArgument(f"--postgres has ssl={switch:.40}, but sslmode={given['sslmode']} does not need TLS")
    return given


def _checked(given: dict[str, str], environment: Mapping[str, str]) -> dict[str, str]:
    options = {name: value for name, variable in _VARIABLES.items() if (value := environment.get(variable))} | given

    def refuse(name: str, reason: str) -> NoReturn:
        source = f"--postgres has {name}" if name in given else f"the environment has {_VARIABLES[name]}"
        raise InvalidArgument(f"{source}={shown(options[name]):.60}, which {reason}")

    if "sslmode" in options:
        options["sslmode"] = options["sslmode"].replace("_", "-")
    for name, choices in _CHOICES.items():
        if name in options and options[name] not in choices:
            instead = f"it takes {', '.join(choices)}" if choices else "give a plain URL with sslmode=verify-full"
            refuse(name, f"Warmside cannot honour: {instead}")
    if "sslrootcert" in options:
        is_system = options["sslrootcert"] == "system"
        mode = options.setdefault("sslmode", "verify-full" if is_system else "verify-ca")
        if is_system and mode != "verify-full":
            refuse("sslrootcert", "needs sslmode=verify-full")
        if mode in _UNCHECKED_MODES:
            refuse("sslrootcert", f"sslmode={mode} does not check")
    elif "sslcrl" in options and not options.get("sslmode", "").startswith("verify"):
        refuse("sslcrl", "needs sslrootcert")
    if options.get("channel_binding") == "require":
        if options.get("sslmode") == "disable":
            refuse("channel_binding", "needs TLS, and sslmode=disable")
        if named := options.keys() & {"host", "port", "passfile"}:
            refuse("channel_binding", f"cannot be combined with {min(named)}=")
    return options


def _is_ours(name: str, value: str) -> bool:
    return (
        name in _IGNORED or (name in _CHOICES and name not in _PASSED_ON) or (name, value) == ("sslrootcert", "system")
    )
