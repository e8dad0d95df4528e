"""Weights for visits that are missed in between."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit

from penalizedg import InputWarning, add_lags, dropout_weights

from ..helpers import model

LAST = 5


def cohort(n):
    """Every due visit. Those with z, or whose last outcome was high, skip and leave more often."""
    rng, shape = np.random.default_rng(0), (n, LAST + 1)
    z, a = rng.integers(0, 2, (n, 1)), rng.integers(0, 2, shape)
    y = 2 * a * z + rng.normal(size=(n, 1)) + rng.normal(size=shape)
    seen, enrolled, latest = np.ones(shape, bool), np.ones(n, bool), y[:, 0]
    for visit in range(1, LAST + 1):
        enrolled &= rng.random(n) > expit(-3 + z[:, 0] + 0.1 * latest)
        seen[:, visit] = enrolled & (rng.random(n) > expit(-2 + 1.5 * z[:, 0] + 0.2 * latest))
        latest = np.where(seen[:, visit], y[:, visit], latest)
    ids, visits = np.indices(shape)
    columns = {"id": ids, "visit": visits, "z": z + 0 * a, "a": a, "y": y, "seen": seen}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


WHOLE = cohort(1000)
DATA = WHOLE[WHOLE["seen"]]


def weights(data=DATA, formula="z + y", **options):
    return dropout_weights(formula, "id", data, time="visit", **options)


def test_weights_match_a_loop_over_the_due_visits():
    stays, trials = [], []
    for _, own in DATA.groupby("id"):
        rows = list(own.itertuples())
        for row, later in zip(rows, [*rows[1:], None], strict=True):
            known = {"z": row.z, "y": row.y, "to": later and later.Index}
            if row.visit < LAST:
                stays.append({**known, "came": later is not None, "left": LAST - row.visit})
            for due in range(row.visit + 1, min(later.visit + 1, LAST) if later else 0):
                facts = {"came": due == later.visit, "left": LAST - due}
                trials.append({**known, **facts, "waited": due > row.visit + 1})

    def chances(records, groups):
        table = pd.DataFrame(records).astype({"came": int})
        groups = " + ".join([*groups, *(f"I(left == {k})" for k in (1, 2, 3))])
        fitted = sm.Logit.from_formula(f"came ~ (z + y) * ({groups})", table).fit(disp=0)
        table = table.assign(chance=fitted.predict(table)).query("came == 1")
        return table.set_index("to")["chance"].reindex(DATA.index, fill_value=1.0)

    expected = 1 / (chances(stays, []).groupby(DATA["id"]).cumprod() * chances(trials, ["waited"]))
    assert_allclose(weights(DATA.iloc[::-1])[DATA.index], expected, rtol=1e-6)


def test_weights_restore_the_whole_cohort():
    whole = cohort(12_000)
    data = whole[whole["seen"]]
    found = weights(data)
    totals = found.groupby([data["z"], data["visit"]]).sum()
    assert_allclose(totals, whole.groupby(["z", "visit"]).size(), rtol=0.03)
    plain, weighted = (
        model(data, "y ~ a * z", treatment="a", weights=w, dropout=False)
        .fit(0)
        .average_effect()
        .iloc[0]
        for w in (None, found)
    )
    assert abs(plain["effect"] - 1) > 6 * plain["std_err"]
    assert abs(weighted["effect"] - 1) < 3 * weighted["std_err"]
    assert_allclose(weights(data, stabilize=True).mean(), 1, rtol=0.03)


JITTER = np.random.default_rng(0).integers(-3, 4, len(DATA))
MONTHS = np.array([0, 1, 2, 4, 6, 9])[DATA["visit"]]
TIMES = {
    "labels": "V" + DATA["visit"].astype(str),
    "unequal steps": MONTHS,
    "own first days": DATA["id"] % 20 / 7 + 30 * MONTHS,
    "early and late": DATA["id"] % 9 + 28 * DATA["visit"] + JITTER,
    "unequal, early and late": DATA["id"] % 9 + 30 * MONTHS + JITTER,
}


@pytest.mark.parametrize("kind", TIMES)
def test_the_schedule_is_told_from_any_regular_times(kind):
    assert_allclose(weights(DATA.assign(visit=TIMES[kind])), weights())


def test_empty_rows_and_lags_across_them_change_nothing():
    padded = WHOLE.assign(y=DATA["y"])
    assert_allclose(weights(padded), weights().reindex(WHOLE.index))
    lagged = weights(add_lags(padded, "y", groups="id", time="visit"), "z + y + y_lag1")
    assert lagged.notna().equals(WHOLE["seen"])
    with pytest.warns(InputWarning, match="'y' is missing"):
        weights(padded, "z")


def test_times_without_a_schedule_are_named():
    times = pd.Series(np.random.default_rng(0).exponential(size=len(DATA)), DATA.index)
    with pytest.warns(InputWarning, match="not for visits missed in between"):
        weights(DATA.assign(visit=times.groupby(DATA["id"]).cumsum()))


def test_neither_a_late_visit_nor_an_extra_one_is_a_missed_one():
    late = 28 * WHOLE["visit"] + 15 * (WHOLE["id"] < 5) * (WHOLE["visit"] > 2)
    late += np.random.default_rng(0).uniform(-1, 1, len(WHOLE))
    assert (weights(WHOLE.assign(visit=late)) == 1).all()
    extra = pd.concat([WHOLE, WHOLE[:1].assign(visit=2.5)], ignore_index=True)
    assert (weights(extra) == 1).all()


def test_one_missed_visit_moves_the_weights_little():
    highest = WHOLE.query("visit == 1")["y"].idxmax()
    assert_allclose(weights(WHOLE.drop(highest + 1), "y").quantile(0.99), 1, atol=0.01)


def test_a_group_with_its_own_schedule_misses_nothing():
    planned = WHOLE.query("visit < 5 and (z == 0 or visit % 2 == 0)")
    assert_allclose(weights(planned), 1, atol=1e-6)
