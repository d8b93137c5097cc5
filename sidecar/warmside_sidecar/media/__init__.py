"""Files, streams and orders, as a sidecar sees to them."""
