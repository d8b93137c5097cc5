"""What server and sidecar both run."""
