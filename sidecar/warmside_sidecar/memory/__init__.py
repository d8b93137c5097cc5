"""The memory tier: the shared table and its eviction policies."""
