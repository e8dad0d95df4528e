import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.genmod.cov_struct import Equivalence

from penalizedg import FailedFitWarning

from ..helpers import fit, in_drawing_order, model, panel

DATA = panel()
RESULTS = fit(DATA, cov_struct="exchangeable")


def test_a_resample_repeats_the_whole_analysis():
    seeds = np.random.SeedSequence(np.random.default_rng(4).integers(2**63, size=2)).spawn(2)
    drawn = np.random.default_rng(seeds[1]).choice(in_drawing_order(RESULTS, DATA["id"]), 120)
    resample = pd.concat([DATA[DATA["id"] == who].assign(id=k) for k, who in enumerate(drawn)])
    expected = fit(resample, cov_struct="exchangeable").blip_params
    assert_allclose(RESULTS.bootstrap(2, rng=4).params.loc[1], expected, atol=1e-7)


def test_frequencies_and_spread_for_any_number_of_workers(capsys):
    boot = RESULTS.bootstrap(100, rng=0, n_jobs=2, progress=True)
    assert "100/100" in capsys.readouterr().err
    assert_allclose(boot.params.iloc[:15], RESULTS.bootstrap(15, rng=0).params, atol=1e-12)
    assert (boot.selection_frequency[["l1", "l2"]] == 1).all() and boot.selection_frequency[
        "x1"
    ] < 0.3
    assert_allclose(boot.summary_frame()["std_err"].iloc[:3], RESULTS.bse.iloc[6:9], rtol=0.3)
    assert boot.n_failed == 0


@pytest.mark.filterwarnings("ignore::penalizedg.SparseModifierWarning")
def test_failed_resamples_are_counted():
    results = fit(
        DATA.assign(
            x1=DATA["id"] == DATA["id"][DATA.groupby("id")["a"].transform("mean") == 0.5].iloc[0]
        )
    )
    with pytest.warns(FailedFitWarning, match="of 20 resamples"):
        boot = results.bootstrap(20, rng=0)
    assert 0 < boot.n_failed == 20 - len(boot.params)
    assert all("a:x1" in reason for reason in boot.failures.values())


def test_plugin_that_refers_to_rows_is_resampled():
    by_labels = model(DATA, cov_struct=Equivalence(labels=np.zeros(len(DATA)))).fit(0)
    stock = model(DATA, cov_struct="exchangeable").fit(0)
    assert_allclose(
        by_labels.bootstrap(3, rng=0).params, stock.bootstrap(3, rng=0).params, atol=0.01
    )
