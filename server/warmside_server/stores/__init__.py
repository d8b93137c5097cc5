"""Redis and Postgres. Every Lua script and SQL statement is in this package."""
