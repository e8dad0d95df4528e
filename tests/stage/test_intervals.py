import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from penalizedg._questions.estimates import Estimates, pooled
from penalizedg._stage.intervals import interval_table
from penalizedg._utils.partitions import Partitions

VALUES, ERRORS = pd.Series([1.0, -3.0]), np.array([0.5, 2.0])


@pytest.mark.parametrize(("df", "law"), [(np.inf, stats.norm()), (7, stats.t(7))])
def test_limits_and_p_values_are_the_distributions(df, law):
    table = interval_table(VALUES, ERRORS, 0.1, df)
    assert_allclose(table["z"], [2, -1.5])
    assert_allclose(table["pvalue"], 2 * law.sf([2, 1.5]))
    assert_allclose(table["lower"], VALUES + law.ppf(0.05) * ERRORS)
    assert_allclose(table["upper"], VALUES + law.ppf(0.95) * ERRORS)


def test_degrees_of_freedom_count_the_subjects_who_carry_an_estimate():
    """Equal influences on k subjects count as 3 k, up to the subjects less one."""
    influences = 0.5 * np.array([np.arange(30) < 4, np.ones(30)])
    found = pooled([Estimates(np.zeros(2), Partitions([influences]), np.ones((2, 4)), 30)])
    assert_allclose(found.df, [12, 29])
    assert_allclose(found.errors, [1, np.sqrt(30) / 2])
