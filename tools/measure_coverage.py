"""`make coverage`: runs pytest with every process measured, and holds lines and branches to their floors.

The arguments go to pytest. With `--report`, it only reads the last run again.
"""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import coverage

ROOT = Path(__file__).resolve().parent.parent
OUTPUT = ROOT / "build/coverage"
PACKAGES = (
    "clients/python/warmside",
    "clients/cli/warmside_cli",
    "common/warmside_common",
    "server/warmside_server",
    "sidecar/warmside_sidecar",
)
FLOORS = {"lines": 90, "branches": 85}


def run_tests(arguments: list[str]) -> int:
    shutil.rmtree(OUTPUT, ignore_errors=True)
    OUTPUT.mkdir(parents=True)
    measured = {"COVERAGE_PROCESS_START": ROOT / "pyproject.toml", "PYTHONPATH": ROOT / "tests/support/covered"}
    return subprocess.call([sys.executable, "-m", "pytest", *arguments], env=os.environ | measured)


def summaries() -> dict[str, dict[str, int]]:
    """Counts for every source file but what protoc wrote, also one that no test imported."""
    measurement = coverage.Coverage(config_file=ROOT / "pyproject.toml")
    measurement.load()
    measurement.combine()
    measurement.save()
    paths = (path for package in PACKAGES for path in (ROOT / package).rglob("*.py"))
    sources = [str(path) for path in paths if "_pb2" not in path.name]
    measurement.html_report(sources, directory=str(OUTPUT / "html"))
    measurement.json_report(sources, outfile=str(OUTPUT / "report.json"))
    files = json.loads((OUTPUT / "report.json").read_text())["files"]
    return {path: file["summary"] for path, file in files.items()}


def percentages(counts: list[dict[str, int]]) -> dict[str, float]:
    def percentage(kind: str) -> float:
        covered, missing = (sum(file[f"{state}_{kind}"] for file in counts) for state in ("covered", "missing"))
        return 100 * covered / (covered + missing)

    return {kind: percentage(kind) for kind in FLOORS}


def main() -> None:
    os.chdir(ROOT)
    os.environ["COVERAGE_ROOT"] = str(ROOT)
    tests_failed = sys.argv[1:] != ["--report"] and run_tests(sys.argv[1:])
    files = summaries()
    rows = {
        package: percentages([counts for path, counts in files.items() if path.startswith(package)])
        for package in PACKAGES
    }
    rows["All"] = percentages(list(files.values()))
    print(f"\n{'':26}{'Lines':>8}{'Branches':>10}")
    for name, row in rows.items():
        print(f"{name:26}{row['lines']:7.1f}%{row['branches']:9.1f}%")
    print(f"\nLine by line: {OUTPUT.relative_to(ROOT)}/html/index.html")
    if short := [f"{floor}% of {kind}" for kind, floor in FLOORS.items() if rows["All"][kind] <= floor]:
        sys.exit(f"Coverage must be above {' and '.join(short)}")
    if tests_failed:
        sys.exit("Some tests failed")


if __name__ == "__main__":
    main()
