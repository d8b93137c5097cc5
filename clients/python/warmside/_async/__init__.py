"""The client's logic. It is written once, in `_async`, and `_sync` is generated from that."""
