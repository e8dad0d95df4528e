"""The learner's shortcuts, against the tables and regressions that they avoid."""

import numpy as np
from numpy.testing import assert_allclose

from penalizedg._learning.binned import Binned
from penalizedg._learning.offers import Offers


def test_sums_over_bins_equal_those_over_a_table_of_atoms():
    rng, n_rows = np.random.default_rng(0), 3000
    tailed, tied = np.exp(2 * rng.normal(size=n_rows)), 1.0 * rng.poisson(2, n_rows)
    covariates = [tailed, 1.0 * rng.integers(2, size=n_rows), tied]
    cuts = [np.quantile(tailed, [0.05, 0.5, 0.95]), np.empty(0), np.array([0, 1, 1.5, 4])]
    table = list(covariates)
    for values, edges in zip(covariates, cuts, strict=True):
        table += [values > cut for cut in edges] + [np.maximum(values - cut, 0) for cut in edges]
        table += [np.minimum(values - cut, 0) for cut in edges]
    table = np.array([(atom - atom.mean()) / (atom.std() or 1) for atom in table])
    binned, weights = Binned(covariates, cuts, n_rows), rng.normal(size=(4, n_rows))
    assert_allclose(binned.linear, table[:3], rtol=1e-6)
    assert_allclose(binned.sums(weights), weights @ table.T, atol=2e-3)
    assert_allclose(binned.sums_of_squares(weights**2), weights**2 @ table.T**2, rtol=1e-4)
    squares, products = binned.with_linear(weights[0] ** 2)
    linear = table[[0, 1, 2, *[0] * 9, *[2] * 12]]
    assert_allclose([squares, products], [table**2, table * linear] @ weights[0] ** 2, atol=0.01)


def test_an_offer_gains_what_it_takes_off_a_regression():
    rng = np.random.default_rng(0)
    model, target = rng.normal(size=(5, 80)), rng.normal(size=80)
    beside = rng.normal(size=(3, 80)) + model[0]
    columns = rng.normal(size=(5, 80)) + model[4] + beside[[0, 1, 0, 1, 2]]
    columns[1], beside[2] = model[1] - model[4], model[2]  # both already in the model

    def left(values, *others):
        design = np.vstack([model, *others]).T
        return values - design @ np.linalg.lstsq(design, values, rcond=1e-10)[0]

    basis = np.linalg.qr(model.T)[0].T
    offers = Offers(columns.copy(), beside.copy(), basis[:3])
    offers.allow_for(basis[3:])
    gains = offers.gains(left(target))
    for k, others in enumerate([[], [], *beside[:, None]]):
        before, after = left(target, *others), left(target, *others, columns[k])
        assert_allclose(gains[k], before @ before - after @ after, atol=1e-10)
        apart = left(offers.apart(k)) * np.linalg.norm(columns[k])
        assert_allclose(apart, left(columns[k], *others), atol=1e-10)
