"""The releases of an app, made from text, and what `memoize` knows them by."""

import importlib.util
import sys
import tempfile
import textwrap
from pathlib import Path


def import_app(folder, monkeypatch, text, **variables):
    """Imports text as the module `app`, from a folder of its own, with some global variables set beforehand."""
    path = Path(tempfile.mkdtemp(dir=folder)) / "app.py"
    path.write_text(textwrap.dedent(text))
    spec = importlib.util.spec_from_file_location("app", path)
    module = importlib.util.module_from_spec(spec)
    vars(module).update(variables)
    monkeypatch.setitem(sys.modules, "app", module)
    spec.loader.exec_module(module)
    return module


def fingerprint_of(memoized, *args, **kwargs):
    return memoized._keys.of(memoized._bound + args, kwargs)[1].digest.hex()
