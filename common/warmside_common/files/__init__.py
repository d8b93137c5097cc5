"""The parts of files that server and sidecar share."""
