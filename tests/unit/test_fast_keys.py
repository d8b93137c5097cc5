"""Each fast path to a key gives what the plain one does."""

import inspect

import pytest
import rfc8785
from hypothesis import example, given
from hypothesis import strategies as st

from warmside import InvalidArgument, keys
from warmside._compute.keying.calls import CallKeys

SCALARS = (
    st.none()
    | st.booleans()
    | st.integers(-(2**53) + 1, 2**53 - 1)
    | st.floats(allow_nan=False, allow_infinity=False)
    | st.floats(-1000, 1000)
    | st.text()
    | st.text(st.characters(max_codepoint=127))
)
DATA = st.recursive(SCALARS, lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner), max_leaves=6)


@given(DATA)
@example([1e-4, 0.00009999, 4503599627370495.5, 1e16, 5.0, -0.0, "\x7f\x00\b\u2028"])
@example([1e-4, -4503599627370495.5, "\x7f\x00\b\u2028"])
@example({"\U0001f600": 1, "\ufb33": 2})
def test_canonical_json(data):
    assert keys.canonical_json(data) == rfc8785.dumps(data)


def sample(z, /, 값, skipped=None, a=(1, 2), *, é="%s"):
    pass


@given(st.lists(DATA | st.integers() | st.binary(), min_size=4, max_size=4))
@example([True, 1, 2**53, "%d"])
def test_keys_of_calls(values):
    z, second, third, fourth = values
    made = CallKeys("100%s", inspect.signature(sample), {"skipped"})
    for args, kwargs, a, last in 2 * [
        ((z, second), {}, (1, 2), "%s"),
        ((z, second, object(), third), {"é": fourth}, third, fourth),
        ((z,), {"é": fourth, "값": second}, (1, 2), fourth),
        ((z,), {"값": second, "é": fourth}, (1, 2), fourth),
    ]:
        assert made.of(args, kwargs)[0] == keys.for_call("100%s", {"z": z, "값": second, "a": a, "é": last})


@pytest.mark.parametrize("argument", [float("nan"), object()])
def test_a_later_call_is_refused_like_a_first_one(argument):
    made = CallKeys("f", inspect.signature(lambda x: x), ())
    made.of((1,), {})
    with pytest.raises(InvalidArgument, match="argument x"):
        made.of((argument,), {})
