"""The server: it owns Redis, Postgres and the origin, and keeps the sidecars coherent."""
