import numpy as np
from numpy.testing import assert_allclose


def assert_errors_are_derivatives(data, table, value="effect"):
    """A standard error is the norm of the estimate's derivatives in each cluster's weight."""
    data = data.assign(w=1.0 + data.id % 3, site=data.id % 8)
    found = table(data, weights="w", cluster="site")
    moves = [
        table(data.assign(w=data.w * (1 + 1e-5 * (data.site == k))), weights="w")[value]
        - found[value]
        for k in range(8)
    ]
    assert_allclose(found.std_err, np.linalg.norm(moves, axis=0) / 1e-5, rtol=5e-4)
