"""Serving handlers over gRPC, and calling a server."""
