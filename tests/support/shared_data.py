"""Public test data that is not part of the project: RFC 8785 vectors and request traces."""

import os
from pathlib import Path

import pytest

_FOLDER = Path(os.environ.get("TEST_DATA") or Path(__file__).parents[3] / "shared/data")


def public_data(name):
    if not (_FOLDER / name).exists():
        pytest.skip(f"{name} is not here; TEST_DATA names the folder that holds it")
    return _FOLDER / name
