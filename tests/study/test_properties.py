"""What must not change any answer, for each kind of study and every question."""

import os

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

from .common import KINDS, assert_same_answers, imputed, model, sample, until

seeded = settings(
    max_examples=int(os.environ.get("PENALIZEDG_EXAMPLES", 2)),
    derandomize=True,
    deadline=None,
    database=None,
    phases=[Phase.generate],
    suppress_health_check=list(HealthCheck),
)
seeds, shares = st.integers(0, 10_000), st.floats(0.08, 0.25)
flags = st.sampled_from([True, False])
each_kind = pytest.mark.parametrize("kind", KINDS)


def untidy(kind, seed, share):
    """Some leave, some skip a visit, and some lack a covariate or an outcome."""
    (data, options), rng = sample(kind, seed, 250), np.random.default_rng(seed)
    data = until(data, rng.random(len(data)) < share / 2)
    gaps = rng.random((3, len(data))) < share / 3
    is_last = ~data.duplicated("id", keep="last")
    data = data.assign(x=data.x.mask(gaps[0]), y=data.y.mask(gaps[1] & ~is_last))
    return data[~gaps[2] | is_last].reset_index(drop=True), options


@each_kind
@seeded
@given(dropout=flags, seed=seeds, share=shares)
def test_after_the_first_visit_an_absent_row_is_a_blank_one(kind, dropout, seed, share):
    data, options = untidy(kind, seed, share)
    every = pd.MultiIndex.from_product([data.id.unique(), range(5)], names=["id", "visit"])
    padded = data.set_index(["id", "visit"]).reindex(every).reset_index()
    padded = padded[padded.visit >= padded.id.map(data.groupby("id").visit.min())]
    assert len(padded) > len(data) + 30
    assert_same_answers(
        *(model(each, dropout=dropout, **options).fit_adaptive for each in (data, padded))
    )


@each_kind
@seeded
@given(
    seed=seeds, struct=st.sampled_from(["exchangeable", "independence"]), published=st.booleans()
)
def test_weights_for_dropout_change_nothing_when_nobody_leaves(kind, seed, struct, published):
    data, options = sample(kind, seed)
    models = [model(data, dropout=each, cov_struct=struct, **options) for each in (False, True)]
    assert_same_answers(*(each.fit if published else each.fit_adaptive for each in models))


def disguised(data, seed):
    """The same study under other labels, in another order, and with an index that repeats."""
    rng = np.random.default_rng(seed)
    labels = np.array([f"p{k}" for k in rng.permutation(data.id.max() + 1)])
    shuffled = data.assign(id=labels[data.id]).sample(frac=1, random_state=rng)
    return shuffled.set_axis(rng.integers(1, len(data), len(data)))


@each_kind
@seeded
@given(dropout=flags, seed=seeds, share=shares)
def test_the_index_the_order_and_the_labels_change_nothing(kind, dropout, seed, share):
    data, options = untidy(kind, seed, share)
    frames = (data, disguised(data, seed))
    assert_same_answers(*(model(each, dropout=dropout, **options).fit_adaptive for each in frames))


@pytest.mark.parametrize("kind", ["switching", "event"])
@seeded
@given(seed=seeds, share=shares)
def test_nor_do_they_after_imputation(kind, seed, share):
    data, options = untidy(kind, seed, share)
    assert_same_answers(
        lambda: imputed(data, **options), lambda: imputed(disguised(data, seed), **options)
    )
