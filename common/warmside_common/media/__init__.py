"""The parts of files and events that server and sidecar share."""
