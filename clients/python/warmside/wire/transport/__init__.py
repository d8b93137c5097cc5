"""The light transport: gRPC over libnghttp2, with no threads and no runtime of its own.

`framing`, `headers` and `http2` do no I/O. `blocking` drives them with plain sockets, and `aio` with asyncio.
"""
