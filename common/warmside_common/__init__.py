"""Code that server and sidecar both run."""
