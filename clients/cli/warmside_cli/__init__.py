"""The `warmside` command."""
