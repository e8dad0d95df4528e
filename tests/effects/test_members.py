"""Sums by subgroup code against a loop, many crossed subgroups, and a term of three subjects."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from penalizedg._questions.effects.members import members_of

from ..decisions.common import model, study


def test_sums_by_code_are_those_of_a_loop():
    rng = np.random.default_rng(0)
    (panel,) = model(study(20).sample(50, random_state=0), weights="w")._stage.panels.parts
    codes, values = rng.integers(-1, 3, panel.n_rows), rng.normal(size=(2, panel.n_rows))
    members = members_of(replace(panel, subgroups=codes), 4)
    literal = np.array([values * panel.weights * (codes == k) for k in range(4)])
    assert_allclose(members.matrix(values).toarray(), literal.reshape(8, -1))
    assert_allclose(members.sums(values), literal.sum(axis=2))
    assert_allclose(members.subject_sums(panel, values), panel.subject_sums(literal))
    rows = pd.DataFrame({"id": panel.spread(panel.subjects), "code": codes}).query("code >= 0")
    sizes = rows.groupby(["id", "code"]).id.transform("size")
    assert_allclose(members.n_visits(panel)[rows.index], sizes)


def test_many_crossed_subgroups_keep_their_own_effects():
    """The model has each column's levels only, so the product comes from the residuals."""
    data = study(2400).assign(u=lambda d: d.id % 8, v=lambda d: d.id // 8 % 8)
    data["y"] = data.y0 + data.a * (data.u - 3.5) * (data.v - 3.5) / 8
    results = model(data).fit_adaptive()
    table = results.average_effect([data.u.rename(None), data.v.rename(None)])
    u, v = (table.index.get_level_values(k) - 3.5 for k in (0, 1))
    scores = (table.effect - u * v / 8) / table.std_err
    assert abs(scores.mean()) < 0.4 and 0.7 < scores.std() < 1.3
    assert_allclose(np.polyfit(u * v / 8, table.effect, 1)[0], 1, atol=0.15)


@pytest.mark.filterwarnings("ignore::penalizedg.PenalizedGWarning")
def test_a_ratio_beside_a_rare_flag_has_the_error_of_a_jackknife():
    """Without the second subject, the other two put the flag's rate far above that subject's 0."""
    rng, ids = np.random.default_rng(0), np.arange(50)
    data = pd.DataFrame({"id": ids, "visit": 0, "a": ids % 2, "x": rng.normal(size=50)})
    data["y"], data["rare"] = rng.poisson(2 * np.exp(-0.7 * data.x) * 0.5**data.a), 1 * (ids < 3)
    data.loc[:2, ["y", "x"]] = [[4, 1.5], [0, -2.0], [2, 1.5]]

    def fit(rows):
        options = {"link": "log", "propensity_scores": 0.5, "cov_struct": "independence"}
        results = model(rows, "y ~ a + x + rare", **options).fit(0, cov_type="bias_reduced")
        return results.average_effect(over="overlap").iloc[0]

    logs = np.log([fit(data.drop(k)).effect for k in ids])
    assert_allclose(fit(data).std_err, np.sqrt(49 * logs.var()), rtol=0.15)
