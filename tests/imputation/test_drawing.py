"""The draws themselves, against what is known of their distribution."""

import numpy as np

from penalizedg._imputation.matching import Matcher


def test_the_imputations_differ_by_the_doubt_about_their_model():
    """Far from the donors, a prediction's variance is s^2 x' (X'X)^-1 x, times df / (df - 2)."""
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, 1, 40))
    x, target, far = x - x.mean(), x + noise, np.full((1, 1), 30.0)
    residuals = np.polyfit(x[0], target[0], 1, full=True)[1].item()
    drawn = [Matcher(x, target, x, rng).match(far)[1].item() for _ in range(500)]
    assert abs(np.var(drawn) / (residuals / 36 * 30**2 / np.sum(x**2)) - 1) < 0.25
