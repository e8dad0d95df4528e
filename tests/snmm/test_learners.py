"""Estimators get feature names and weights in a form that they take."""

import re

import pytest
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.ensemble import VotingClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline

from ..helpers import model, panel

DATA = panel().assign(site=lambda d: (d["id"] % 3).map({0: "a", 1: "b:c", 2: "b,c"}))


class Particular(LogisticRegression):
    """Refuses the names that LightGBM does."""

    def fit(self, X, y, sample_weight=None):
        if X.columns.has_duplicates or re.search(r'[][{}":,]', "".join(X.columns)):
            raise RuntimeError("These names are not supported.")
        return super().fit(X, y, sample_weight)


def scores(learner, **options):
    fitted = model(DATA, "y ~ a * l2 + C(site)", propensity_model=learner, **options).fit(0)
    return fitted.propensity_scores


def test_an_estimator_that_refuses_a_factors_names_gets_others():
    assert_allclose(scores(Particular()), scores(LogisticRegression()))


def test_a_step_may_choose_columns_by_the_formulas_names():
    chosen = make_column_transformer(("passthrough", ["C(site)[T.b:c]"]), remainder="passthrough")
    found = scores(make_pipeline(chosen, LogisticRegression()))
    assert_allclose(found, scores(LogisticRegression()), atol=1e-6)


def test_weights_reach_the_last_step_of_a_tuned_pipeline():
    weights = 1 + 4 * (DATA["id"] % 2)
    tuned = GridSearchCV(make_pipeline(LogisticRegression()), {"logisticregression__C": [1]}, cv=2)
    assert_allclose(scores(tuned, weights=weights), scores(LogisticRegression(), weights=weights))


@pytest.mark.parametrize(
    "learner",
    [
        GridSearchCV(make_pipeline(KNeighborsClassifier()), {}),
        VotingClassifier([("only", make_pipeline(LogisticRegression()))], voting="soft"),
    ],
)
def test_weights_that_cannot_be_passed_are_named(learner):
    with pytest.raises(ValueError, match="weights="):
        scores(learner, weights=1 + DATA["id"] % 2)
