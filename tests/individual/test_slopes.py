"""How much evidence a shape needs: the number that were on offer, and its heavy tails."""

import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

from penalizedg._data.formula.derived import Shape
from penalizedg._methods.terms import Terms
from penalizedg._questions.individual.slopes import _prior, _with_tails

from .common import cohort, written


def test_a_learned_product_is_one_of_all_pairs_of_cuts_and_is_judged_far_out():
    data = cohort([0, 0, 0], 1, 400)
    data["y"] += 4 * data["a"] * (data["x1"] > 0.5) * (data["x2"] > 0.5)
    model = written(data).fit_adaptive()._analysis.full.flexible
    table, candidates = model.stage.products.coefficients, model.candidates
    terms = Terms([table.design.columns[k] for k in table.columns[table.modifiers]])
    k = next(k for k, c in enumerate(terms.firsts) if isinstance(c, Shape) and len(c.parents) == 2)
    prior, (place,) = _prior(model, terms), terms.members[k]
    assert prior.on_offer[[0, k]].tolist() == [3, 4 * 72 * 71 / 2]

    precision, parents = np.linalg.inv(candidates.covariance), [1, 2]
    direction = np.eye(len(precision))[place]
    within = precision[np.ix_(parents, parents)]
    direction[parents] -= np.linalg.solve(within, precision[parents, place])
    (influences,) = model.sandwich.influences("bias_reduced").parts
    scores = direction @ precision @ influences[-len(model.params) :][table.modifiers]
    subjects, tail = 3 * np.sum(scores**2) ** 2 / np.sum(scores**4), 0.005 * 3 / prior.on_offer[k]
    excess = (stats.t.isf(tail, subjects) / stats.norm.isf(tail)) ** 2 - 1
    added = (_with_tails(model, terms, prior) - candidates.covariance)[place, place]
    assert_allclose(added, excess / (direction @ precision @ direction), rtol=1e-6)
