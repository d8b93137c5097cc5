"""The store of volatile values."""
