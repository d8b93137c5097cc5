# Generated from _async/__init__.py by `make generate`. Do not edit.
"""The client's logic. It is written once, in `_async`, and `_sync` is generated from that."""
