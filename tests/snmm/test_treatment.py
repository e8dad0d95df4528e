import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import RandomForestClassifier, StackingClassifier
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import KFold
from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from ..helpers import COVARIATES, assert_same_fit, fit, model, panel

DATA = panel()


def test_classifier_never_sees_the_subject_it_predicts():
    class Memory(BaseEstimator):
        def fit(self, X, y):
            self.seen_ = set(X["l2"])  # a baseline covariate, distinct for each subject
            return self

        def predict_proba(self, X):
            return np.array(
                [[0.1, 0.9] if value in self.seen_ else [0.5, 0.5] for value in X["l2"]]
            )

    assert_same_fit(fit(DATA, propensity_model=Memory()), fit(DATA, propensity_scores=0.5))


def test_classifier_is_repeatable_and_left_unfitted():
    forest = RandomForestClassifier(10, min_samples_leaf=20)
    assert_same_fit(
        fit(DATA, propensity_model=forest),
        fit(DATA.assign(id=DATA["id"].astype(str)).iloc[::-1], propensity_model=forest),
    )
    assert forest.random_state is None and not hasattr(forest, "estimators_")


def test_pipeline_takes_the_weights():
    pipeline = make_pipeline(StandardScaler(), LogisticRegression())
    results = fit(DATA, propensity_model=pipeline, weights=1 + 4 * DATA["a"])
    assert (
        results.propensity_scores.mean()
        > fit(DATA, propensity_model=pipeline).propensity_scores.mean() + 0.1
    )


def test_many_rows_match_statsmodels_logit():
    data = panel(15_000)
    expected = sm.Logit.from_formula("a ~ l1 + l2 + l3 + x1 + x2", data).fit(disp=False).params
    assert_allclose(model(data).fit(0).propensity_params, expected, atol=1e-8)


def test_bootstrap_copies_of_a_subject_share_a_fold():
    class Strict(BaseEstimator):
        def fit(self, X, y):
            self.seen_ = set(X["l2"])
            return self

        def predict_proba(self, X):
            assert self.seen_.isdisjoint(X["l2"])
            return np.full((len(X), 2), 0.5)

    assert fit(DATA, propensity_model=Strict()).bootstrap(3, rng=0).n_failed == 0


@pytest.mark.parametrize(
    "wrap",
    [
        FrozenEstimator,
        lambda fitted: make_pipeline(StandardScaler(), FrozenEstimator(fitted)),
        lambda fitted: CalibratedClassifierCV(FrozenEstimator(fitted)),
    ],
)
def test_frozen_classifier_is_refused(wrap):
    fitted = LogisticRegression().fit(DATA[COVARIATES], DATA["a"])
    with pytest.raises(ValueError, match="FrozenEstimator.*propensity_scores="):
        model(DATA, propensity_model=wrap(fitted))


def test_stack_with_a_shuffling_splitter_is_repeatable():
    splitter = KFold(2, shuffle=True)
    stack = StackingClassifier([("one", GaussianNB())], cv=splitter)
    assert_same_fit(fit(DATA, propensity_model=stack), fit(DATA, propensity_model=stack))
    assert splitter.random_state is None
