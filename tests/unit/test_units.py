"""Sizes and durations, as people write them."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from warmside import InvalidArgument
from warmside_cli.console.units import format_duration, parse_duration, parse_size, parse_time


@pytest.mark.parametrize(
    ("written", "size"), [("0", 0), ("500GB", 500 * 10**9), ("2 GiB", 2 << 30), ("1.5mib", 3 << 19), ("64Ki", 65536)]
)
def test_sizes(written, size):
    assert parse_size(written, "--flag") == size


@pytest.mark.parametrize(("written", "seconds"), [("90", 90), ("250ms", 0.25), ("1h 30m", 5400), ("30d", 2_592_000)])
def test_durations(written, seconds):
    assert parse_duration(written, "--flag") == seconds


@given(st.integers(1, 100 * 365 * 86400 * 1000))
def test_a_printed_duration_reads_back(milliseconds):
    assert parse_duration(format_duration(milliseconds / 1000), "--flag") == milliseconds / 1000


@pytest.mark.parametrize("parse", [parse_size, parse_duration, parse_time])
@pytest.mark.parametrize("written", ["", "-1", "1,5", "1e3", "nan", "5 months", "2030-01-01T00:00"])
def test_nonsense_names_the_flag(parse, written):
    with pytest.raises(InvalidArgument, match="--flag"):
        parse(written, "--flag")
