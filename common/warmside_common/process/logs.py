"""Configures logging, as text or as one JSON object on each line."""

import asyncio
import json
import logging
from datetime import datetime, timezone

import grpc

from warmside.envelopes import format_time

_OWN_PACKAGES = ("warmside", "warmside_common", "warmside_server", "warmside_sidecar")


class _Json(logging.Formatter):
    def __init__(self, role: str) -> None:
        super().__init__()
        self._role = role

    def format(self, record: logging.LogRecord) -> str:
        time = format_time(datetime.fromtimestamp(record.created, timezone.utc))
        fields = {"time": time, "level": record.levelname.lower(), "role": self._role, "logger": record.name}
        fields["message"] = record.getMessage()
        if record.exc_info:
            fields["exception"] = self.formatException(record.exc_info)
        return json.dumps(fields)


def _is_relevant(record: logging.LogRecord) -> bool:
    """Filters out the tracebacks that gRPC logs when a call is cancelled just as it begins, or as it is answered."""
    error = record.exc_info[1] if record.exc_info else None
    return not (record.name.startswith("grpc") and isinstance(error, (grpc.aio.InternalError, asyncio.CancelledError)))


def configure(role: str, level: str, form: str) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(
        _Json(role) if form == "json" else logging.Formatter(f"%(asctime)s {role} %(levelname)s %(message)s")
    )
    handler.addFilter(_is_relevant)
    # Libraries log only warnings, because their debug output can include a password.
    logging.basicConfig(level="ERROR" if level == "error" else "WARNING", handlers=[handler])
    logging.captureWarnings(True)
    for package in _OWN_PACKAGES:
        logging.getLogger(package).setLevel(level.upper())
