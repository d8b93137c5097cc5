"""The path of a value through a server: reads, writes, claims and namespace policies."""
