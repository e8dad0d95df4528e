from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from penalizedg import FailedFitWarning
from penalizedg.simulation import Study, run_study, standard

SMALL = partial(standard, 80)


def test_scores_of_a_study_worked_by_hand():
    truth = pd.Series({"a": 1.0, "a:u": 2.0, "a:v": 0.0, "a:w": 0.0})
    params = pd.DataFrame(
        [[1, 2, 0, 0], [1.5, 0, 0, 0], [0.5, 2.1, 1, 1], [1, 3, 0, 0]], columns=truth.index
    )
    study = Study(truth, params, (0 * params + 0.1).where(params != 0), {}, 0)
    assert study.selection()["value"].to_dict() == {"FN": 25, "FP": 25, "EXACT": 50, "AFP": 0.5}
    assert study.selection().loc["EXACT", "mc_error"] == pytest.approx(100 * np.sqrt(0.25 / 3))
    row = study.estimation().loc["a:u"]
    expected = [75, -0.225, np.std([2, 0, 2.1, 3], ddof=1), 0.1, 200 / 3, np.sqrt(5.01 / 4)]
    assert_allclose(
        row[["selected", "bias", "empirical_se", "sandwich_se", "coverage", "rmse"]], expected
    )


def test_same_numbers_for_any_number_of_workers(capsys):
    alone, shared = (
        run_study(SMALL, n_reps=12, rng=1),
        run_study(SMALL, n_reps=12, rng=1, n_jobs=2, progress=True),
    )
    assert_frame_equal(alone.params, shared.params, rtol=1e-12)
    assert alone.params["a"].is_unique and "12/12" in capsys.readouterr().err


def test_failed_fits_are_counted():
    def fragile(sample):
        return sample.model(
            subset=sample.data["id"] < (80 if sample.data["a"].iloc[0] else 2)
        ).fit()

    with pytest.warns(FailedFitWarning, match="more rows than parameters"):
        study = run_study(SMALL, fragile, 10, rng=0)
    assert 0 < study.n_failed == 10 - len(study.params)
    assert f"{study.n_failed} failed" in repr(study)
    with pytest.raises(RuntimeError, match="3 of 3"):
        run_study(partial(standard, 2), n_reps=3)


def test_bad_arguments():
    with pytest.raises(ValueError, match="n_reps"):
        run_study(SMALL, n_reps=0)
    with pytest.raises(TypeError, match="generate must be a function"):
        run_study(standard(rng=0))
    with pytest.raises(TypeError, match="params and bse"):
        run_study(SMALL, lambda sample: sample.model(), 2)
    with pytest.raises(ValueError, match="setting"):
        run_study(partial(standard, setting=7), n_reps=2)
