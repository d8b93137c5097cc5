"""The settings that Warmside's statements depend on, whatever the server, the database or the role has."""

_FIXED = {
    "lock_timeout": "0",
    "statement_timeout": "'30s'",
    "TimeZone": "UTC",  # Otherwise an interval of a day may have 23 or 25 hours.
    "search_path": "pg_catalog",
    "client_min_messages": "warning",  # Only a warning shows that a commit has not waited for its standby.
}


def statements(*, local: bool) -> str:
    """For a session or, behind a pooler, for one transaction."""
    scope = "LOCAL " * local
    # A statement that has waited for a lock must see what the lock's last holder wrote.
    isolation = [] if local else ["SET default_transaction_isolation = 'read committed'"]
    # Stronger levels stay as they are.
    durability = (
        f"SELECT set_config('synchronous_commit', 'on', {local}) "
        "WHERE current_setting('synchronous_commit') IN ('off', 'local')"
    )
    return "; ".join([*isolation, *(f"SET {scope}{name} = {value}" for name, value in _FIXED.items()), durability])
