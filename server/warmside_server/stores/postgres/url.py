"""Reads a Postgres URL as hosted services and frameworks write it. No I/O.

asyncpg knows only some of libpq's options, and would send the others to Postgres as settings.
"""

import re
from dataclasses import dataclass
from urllib.parse import parse_qsl, quote, urlencode

from warmside.errors import InvalidArgument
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
    *("sslcompression", "sslsni"),
}
_CHOICES = {
    "sslmode": ("disable", "allow", "prefer", "require", "verify-ca", "verify-full"),
    "channel_binding": ("disable", "prefer", "require"),
    "gssencmode": ("disable", "prefer"),
    "sslcertmode": ("allow",),
    **dict.fromkeys(("require_auth", "requirepeer", "requiressl", "sslcrldir"), ()),
}
"""Any other value asks for a protection that Warmside cannot give."""
_SSL_SWITCHES = {"true": "verify-full", "1": "verify-full", "false": "disable", "0": "disable"}


@dataclass(frozen=True)
class PostgresUrl:
    hosts: str
    one_for_each_host: list[str]
    options: dict[str, str]

    @classmethod
    def parse(cls, text: str) -> "PostgresUrl":
        try:
            if not (scheme := _SCHEME.match(text)):
                raise ValueError
            url = f"postgresql://{text[scheme.end() :]}"
            hosts, (base, _, query) = location(url), url.partition("?")
            options = _checked(dict(parse_qsl(query.rstrip("&"), strict_parsing=bool(query))))
        except InvalidArgument:
            raise
        except ValueError:
            raise InvalidArgument(URL_HELP) from None
        passed_on = {name: value for name, value in options.items() if not _is_ours(name, value)}
        before, _, after = base.rpartition(hosts) if "," in hosts else (base, "", "")
        bases = [before + host + after for host in hosts.split(",")] if "," in hosts else [base]
        return cls(hosts, [f"{each}?{urlencode(passed_on, quote_via=quote)}" for each in bases], options)


def _checked(options: dict[str, str]) -> dict[str, str]:
    if switch := options.pop("ssl", None):  # As JDBC and SQLAlchemy write it.
        options.setdefault("sslmode", _SSL_SWITCHES.get(switch.lower(), switch))
    if "sslmode" in options:
        options["sslmode"] = options["sslmode"].replace("_", "-")
    for name, choices in _CHOICES.items():
        if name in options and options[name] not in choices:
            instead = f"it takes {', '.join(choices)}" if choices else "use sslmode=verify-full instead"
            raise InvalidArgument(f"--postgres has {name}={options[name]:.40}, which Warmside cannot honour: {instead}")
    if options.get("sslrootcert") == "system" and options.setdefault("sslmode", "verify-full") != "verify-full":
        raise InvalidArgument("--postgres has sslrootcert=system, which needs sslmode=verify-full")
    if options.get("channel_binding") == "require" and options.get("sslmode") == "disable":
        raise InvalidArgument("--postgres has channel_binding=require, which needs TLS, and sslmode=disable")
    if options.get("channel_binding") == "require" and (
        named := options.keys() & {"host", "port", "passfile", "service"}
    ):
        raise InvalidArgument(f"--postgres has channel_binding=require, which cannot be combined with {min(named)}=")
    return options


def _is_ours(name: str, value: str) -> bool:
    return name in _IGNORED or (name in _CHOICES and name != "sslmode") or (name, value) == ("sslrootcert", "system")
