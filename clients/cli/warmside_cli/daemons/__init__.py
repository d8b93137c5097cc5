"""The subcommands `up`, `server`, `sidecar` and `doctor`, and their settings."""
