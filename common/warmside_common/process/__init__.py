"""Process support for the daemons: folders, ports, TLS, logs, health and signals."""
