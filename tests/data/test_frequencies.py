"""Summaries under frequencies equal those of the repeated rows."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from msengine.data.frequencies import repeated_quantiles

counted_values = st.lists(st.tuples(st.floats(-50, 50), st.integers(0, 6)), min_size=1).filter(
    lambda pairs: any(count for _, count in pairs)
)


@given(counted_values, st.lists(st.floats(0, 1), min_size=1), st.booleans())
def test_quantiles_are_those_of_the_repeated_values(pairs, probabilities, lower):
    values, counts = zip(*pairs, strict=True)
    repeated = np.repeat(values, counts)
    expected = np.quantile(repeated, probabilities, method="lower" if lower else "linear")
    assert_array_equal(repeated_quantiles(values, counts, probabilities, lower=lower), expected)
    assert_array_equal(repeated_quantiles(repeated, None, probabilities, lower=lower), expected)


def test_a_quantile_of_nobody_is_refused():
    with pytest.raises(ValueError, match="positive frequency"):
        repeated_quantiles([1.0], [0], 0.5)
