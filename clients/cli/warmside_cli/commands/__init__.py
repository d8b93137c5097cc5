"""The subcommands that call a running Warmside."""
