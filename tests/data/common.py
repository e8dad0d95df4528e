"""A small panel with the kinds of column that exports have, and quick fits of it."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from penalizedg import InputWarning

from ..helpers import model

FORMULA = "y ~ a * (sex + age + x)"


def clinic(n_subjects=80, n_visits=4, seed=0):
    rng = np.random.default_rng(seed)
    ids = np.repeat(np.arange(1, n_subjects + 1), n_visits)
    data = pd.DataFrame({"id": ids, "visit": np.tile(np.arange(n_visits), n_subjects)})
    data["age"] = rng.integers(30, 80, n_subjects)[ids - 1]
    data["sex"] = rng.integers(0, 2, n_subjects)[ids - 1]
    data["x"], data["k"] = rng.normal(size=len(ids)), rng.integers(0, 12, len(ids))
    data["a"] = rng.binomial(1, expit(data["x"] / 2))
    noise = rng.normal(size=n_subjects)[ids - 1] + rng.normal(size=len(ids))
    return data.assign(y=data["x"] + data["a"] * (2 + data["x"]) + noise)


DATA = clinic()


def plain(data, formula=FORMULA, **options):
    """The unpenalized fit. The test settings make any warning of the package's an error."""
    return model(data, formula, **{"cov_struct": "ar1", **options}).fit(0)


def doubted(words, data, formula=FORMULA, **options):
    """A fit that must give one InputWarning with these words, and note it in the summary."""
    with pytest.warns(InputWarning, match=words) as caught:
        results = plain(data, formula, **options)
    assert len(caught) == 1
    assert str(caught[0].message) in " ".join(str(results.summary()).split())
    return results


def doubts(data, formula=FORMULA, **options):
    """What the data stage doubts, before any fit."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return [found.message for found in model(data, formula, **options)._design.findings]


CLEAN = plain(DATA)
