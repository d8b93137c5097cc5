"""Write the generated code: stubs and typed methods from `protos/`, and the sync client from the async one.

With `--check`, change nothing, and fail if what is in the tree differs.
"""

import re
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
LIBRARY = ROOT / "clients/python/warmside"
GENERATED_FOLDERS = ("v1", "wire/methods", "_sync")
RPC = re.compile(r"^ *rpc (\w+)\((stream )?(\w+)\) returns \((stream )?(\w+)\)", re.MULTILINE)

ASYNC_TO_SYNC = [
    (r"\basync (def|with|for)\b", r"\1"),
    (r"\bawait ", ""),
    (r"\bAsyncGenerator\[(.*), None\]", r"Generator[\1, None, None]"),
    (r"\bAwaitable(?:\[(\w+)\]|, )", r"\1"),
    (r"\bAsync(?=[A-Z])", ""),
    (r"\b__a(enter|exit|iter|next)__\b", r"__\1__"),
    (r"\ba(closing|close|next)\b", r"\1"),
    (r"\basynccontextmanager\b", "contextmanager"),
    (r"\bStopAsyncIteration\b", "StopIteration"),
    (r"\bwarmside\._async\b", "warmside._sync"),
    (r"\b_asyncio_io\b", "_blocking_io"),
]


def write_stubs(library: Path) -> None:
    scripts = Path(sysconfig.get_path("scripts"))
    protos = sorted(str(path.relative_to(ROOT)) for path in ROOT.glob("protos/warmside/v1/*.proto"))
    plugins = [f"--plugin=protoc-gen-{name}={scripts}/protoc-gen-{name}" for name in ("mypy", "mypy_grpc")]
    outputs = [f"--{name}_out={library.parent}" for name in ("python", "grpc_python")]
    outputs += [f"--{name}_out=quiet:{library.parent}" for name in ("mypy", "mypy_grpc")]
    command = [sys.executable, "-m", "grpc_tools.protoc", "-Iprotos", *plugins, *outputs, *protos]
    subprocess.run(command, cwd=ROOT, check=True)
    (library / "v1/__init__.py").write_text('"""Generated from protos/ by `make generate`."""\n')


def write_methods(library: Path) -> None:
    """A module for each proto file with a service, and in it a typed constant for each method."""
    folder = library / "wire/methods"
    folder.mkdir(parents=True)
    notice = '"""Generated from protos/ by `make generate`."""\n'
    (folder / "__init__.py").write_text(notice)
    for proto in ROOT.glob("protos/warmside/v1/*.proto"):
        text, kinds, constants = proto.read_text(), set(), []
        if not (service := re.search(r"^service (\w+)", text, re.MULTILINE)):
            continue
        for name, takes_stream, request, gives_stream, response in RPC.findall(text):
            kinds.add(kind := "Duplex" if takes_stream else "Streaming" if gives_stream else "Unary")
            constants.append(
                f"{re.sub(r'(?<=.)(?=[A-Z])', '_', name).upper()}: {kind}[pb.{request}, pb.{response}] = {kind}(\n"
                f'    "/warmside.v1.{service[1]}/{name}", pb.{request}.SerializeToString, pb.{response}.FromString\n)\n'
            )
        imports = f"from warmside.v1 import {proto.stem}_pb2 as pb\n"
        imports += f"from warmside.wire.method import {', '.join(sorted(kinds))}\n"
        (folder / f"{proto.stem}.py").write_text("\n".join([notice, imports, "".join(constants)]))


def write_sync_client(library: Path) -> None:
    (library / "_sync").mkdir(exist_ok=True)
    for source in (LIBRARY / "_async").glob("*.py"):
        text = source.read_text()
        for pattern, replacement in ASYNC_TO_SYNC:
            text = re.sub(pattern, replacement, text)
        notice = f"# Generated from _async/{source.name} by `make generate`. Do not edit.\n"
        (library / "_sync" / source.name).write_text(notice + text)


def generated_files(library: Path) -> dict[Path, bytes]:
    paths = (path for folder in GENERATED_FOLDERS for path in (library / folder).glob("*"))
    return {path.relative_to(library): path.read_bytes() for path in paths if path.is_file()}


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        library = Path(scratch, "warmside")
        write_stubs(library)
        write_methods(library)
        write_sync_client(library)
        wanted = generated_files(library)
    present = generated_files(LIBRARY)
    drifted = sorted(path for path in wanted | present if wanted.get(path) != present.get(path))
    if drifted and "--check" in sys.argv:
        sys.exit(f"Out of date; run `make generate`: {', '.join(map(str, drifted))}")
    for path in drifted:
        if path in wanted:
            (LIBRARY / path).parent.mkdir(exist_ok=True)
            (LIBRARY / path).write_bytes(wanted[path])
        else:
            (LIBRARY / path).unlink()


if __name__ == "__main__":
    main()
