"""Makes grpcio notice a connection that has fallen silent."""


def keepalive_options(idle_seconds: float, timeout_seconds: float) -> tuple[tuple[str, int], ...]:
    """Ping after `idle_seconds` with nothing received, and hang up if a ping has no answer in `timeout_seconds`."""
    return (
        ("grpc.keepalive_time_ms", int(1000 * idle_seconds)),
        ("grpc.keepalive_permit_without_calls", 1),
        ("grpc.http2.max_pings_without_data", 0),  # By default it stops after two.
        ("grpc.keepalive_timeout_ms", int(1000 * timeout_seconds)),
        ("grpc.http2.ping_timeout_ms", int(1000 * timeout_seconds)),  # grpcio 1.86 hangs up only by this one.
    )
