"""Products in bands against NumPy's plain ones, at sizes that give one to four bands."""

import jax
import numpy as np
import pytest

from jaxse.filters.linalg import bands, congruent, times_transposed
from jaxse.filters.solvers import Factored


@pytest.mark.parametrize(("size", "count"), [(5, 1), (59, 2), (85, 3), (130, 4)])
def test_bands_give_the_plain_products(size, count):
    rng = np.random.default_rng(size)
    full = rng.normal(size=(size, size + 3))
    lower, middle = np.tril(full[:, :size]), full @ full.T + np.eye(size)
    wide = lower[:-2]  # as when a forecast has states of its own
    root = np.linalg.cholesky(middle[::-1, ::-1])

    @jax.jit
    def banded(full, lower, wide, middle, root):
        return (
            times_transposed(full, is_lower=False),
            times_transposed(lower, is_lower=True),
            congruent(wide, middle[2:, 2:]),
            Factored(np.zeros(size), root).posterior_factor(lower),
        )

    *products, factor = banded(full, lower, wide, middle, root)
    expected = (full @ full.T, lower @ lower.T, wide.T @ middle[2:, 2:] @ wide)
    assert len(bands(size)) == count
    for ours, plain in zip(products, expected, strict=True):
        np.testing.assert_allclose(ours, plain, atol=1e-9)
    np.testing.assert_allclose(
        factor @ factor.T, lower @ np.linalg.solve(middle, lower.T), atol=1e-9
    )
    assert not np.triu(factor, 1).any()
