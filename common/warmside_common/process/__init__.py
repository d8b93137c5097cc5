"""What it takes to run as a daemon: folders, ports, TLS, logs, health and signals."""
