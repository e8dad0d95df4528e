"""A literal M-estimator: solve stacked equations, and differentiate them numerically."""

import numpy as np
import pandas as pd
from scipy import optimize
from statsmodels.tools.numdiff import approx_fprime


def solve(rows, start, groups):
    """`rows(theta)` has each row's terms of every equation. Returns theta and its covariance."""

    def total(theta):
        return rows(theta).sum(axis=0)

    theta = optimize.root(total, start, tol=1e-13).x
    assert np.abs(total(theta)).max() < 1e-7
    bread = approx_fprime(theta, total, 1e-5, centered=True)
    scores = pd.DataFrame(rows(theta)).groupby(np.asarray(groups)).sum().to_numpy()
    influences = np.linalg.solve(bread, scores.T)
    return theta, influences @ influences.T


def with_ones(data, names):
    return np.column_stack([np.ones(len(data)), data[names]])
