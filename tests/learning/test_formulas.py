"""Each formula of the learner, against a literal table or an explicit regression."""

import itertools
from dataclasses import replace

import numpy as np
import patsy
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chi2, skew

from penalizedg._correlation.base import Identity
from penalizedg._learning import diffuse, naming, propensity, shapes, tails
from penalizedg._learning.atoms import Piece
from penalizedg._learning.forward import Entry
from penalizedg._learning.naming import column_of
from penalizedg._learning.sampling import systematic_sample

from ..helpers import model
from .common import FORMULA, cohort
from .test_forward import correlation_within, search_of

DATA = cohort(0, 100, untreated="2 * (age > 62)", effect="1 + x1 * (bmi - 27) / 8")
DATA = DATA.assign(
    w=np.random.default_rng(0).uniform(0.5, 2, 500), bmi=lambda d: 50 - d["bmi"].clip(26)
)
STAGE = model(DATA, FORMULA, weights="w")._stage
SEARCH = search_of(DATA, weights="w")
ATOMS, (PANEL,) = SEARCH.atoms, STAGE.products.panels.parts
NAMES = [each.text for each in ATOMS.covariates]
AGE, BMI, SEX, X1 = map(NAMES.index, ["age", "bmi", "sex", "x1"])
ROOTS = np.sqrt(PANEL.weights)
WRITTEN = model(DATA, FORMULA).exog.T


def less(values, *others, roots=1.0):
    """What a regression on the `others` leaves, times the `roots` of its weights."""
    design = (np.vstack(others) * roots).T
    return values * roots - design @ np.linalg.lstsq(design, values * roots, rcond=1e-10)[0]


def test_a_covariate_is_standardized_with_its_long_tail_up():
    for name in ("age", "bmi", "x1"):
        found, raw = ATOMS.covariates[NAMES.index(name)], DATA[name].to_numpy(float)
        turned = raw * np.sign(skew(raw))
        assert_allclose(found.values, (turned - np.sort(turned)[249]) / raw.std(), atol=1e-12)
        assert_allclose(found.between, correlation_within(DATA["id"].to_numpy(), raw - raw.mean()))
        assert_allclose(ATOMS.piece(ATOMS.pieces[NAMES.index(name)]), found.values)
        usable = [v for v in np.unique(found.values) if 20 <= np.sum(found.values > v) <= 480]
        assert_allclose(found.ordered[found.cuts], usable)
        assert_allclose([found.raw(0), found.raw(-1)], raw[[turned.argmin(), turned.argmax()]])
    screened = [p for p in ATOMS.pieces if p[:2] == (X1, "step")]
    assert_allclose(
        [p.cut / 500 for p in screened], 0.03 + np.arange(1, 24, 2) * 0.93 / 24, atol=0.01
    )
    assert [*ATOMS.cuts_near(screened[3])] == [*range(screened[2].cut + 1, screened[4].cut)]
    for piece in screened[::5]:
        assert np.mean(ATOMS.piece(ATOMS.both_ways(piece)[0])) < 0.5


def test_a_name_computes_its_column_and_that_is_the_learned_term():
    cuts = {k: int(ATOMS.covariates[k].cuts[7]) for k in (AGE, BMI, X1)}
    kinds = ["step", "step_down", "hinge", "hinge_down", "line"]
    pieces = [Piece(k, kind, cut) for k, cut in cuts.items() for kind in kinds]
    terms = [(p, *ATOMS.both_ways(ATOMS.pieces[SEX])[1:]) for p in pieces if p.kind != "line"]
    terms += [(p, p) for p in pieces if p.kind == "line"] + [
        (p,) for p in pieces if p.kind != "line"
    ]
    for term, has_intercept in itertools.product(terms, (True, False)):
        column = column_of(term, ATOMS.covariates, has_intercept)
        values = column.from_parents(*(ATOMS.covariates[p.covariate].stored for p in term))
        is_rounded = "x1" in column.name
        pasted = patsy.dmatrix(f"0 + I(1.0 * {column.name})", DATA)[:, 0]
        assert_allclose(values * column.unit, pasted, 0.005 * is_rounded, 0.01 * is_rounded + 1e-9)
        margins = WRITTEN[:7] * has_intercept
        assert_allclose(less(ATOMS.product(term), values, margins), 0, atol=1e-7)
        assert 0.5 <= values.std() <= 1 and len(column.name) < 48


def test_rough_scores_of_products_are_those_of_the_table():
    residuals, surprise = less(PANEL.outcome, WRITTEN, roots=ROOTS), PANEL.treatment_residual[0]
    ids, variance = DATA["id"].to_numpy(), residuals @ residuals / (500 - 14)
    excess = 4 * correlation_within(ids, residuals)
    for arm, factor in ((-1, ROOTS), (0, ROOTS * surprise)):
        parents, scores = SEARCH._rough(arm)
        between = correlation_within(ids, factor) if arm == 0 else 1
        for parent, k in itertools.product(parents[1:], range(len(NAMES), len(ATOMS.pieces), 23)):
            atom = ATOMS.piece(ATOMS.pieces[k])
            term = (atom - atom.mean()) * ATOMS.product(parent) * factor
            shares = [ATOMS.covariates[p.covariate].between for p in (*parent, ATOMS.pieces[k])]
            expected = (term @ residuals) ** 2 / (term @ term) / variance
            expected /= 1 + excess * between * np.prod(shares)
            assert_allclose(scores[parents.index(parent), k], expected, rtol=1e-3, atol=1e-3)


def test_the_parents_are_the_covariates_with_the_best_products(monkeypatch):
    monkeypatch.setattr("penalizedg._learning.tuning.N_PARENTS", 2)
    data = cohort(0, 100, untreated="(age - 55) * x1 / 15", effect="sex * (bmi - 27) / 2")
    search = search_of(data)
    for arm, best in ((-1, {"age", "x1"}), (0, {"sex", "bmi"})):
        assert {NAMES[parent[0].covariate] for parent in search._rough(arm)[0][1:]} == best
    search = search_of(data, "y ~ a * (age + x1) + bmi + sex")  # the best pair are no candidates
    assert len(search._rough(0)[0]) == 3


def test_entries_are_those_of_least_squares_and_needless_ones_are_pruned():
    search = search_of(DATA, weights="w")
    atoms = np.count_nonzero([piece.kind != "hinge_down" for piece in ATOMS.pieces])
    assert_allclose(search._threshold(1), 2 * np.log(4 * 2 * atoms))
    steps = [p for p in ATOMS.pieces if p[:2] == (AGE, "step")]
    near = min(steps, key=lambda p: abs(ATOMS.covariates[AGE].raw(p.cut) - 62.5))
    best, product = search._refined(Entry((near,), -1)), (ATOMS.pieces[BMI], ATOMS.pieces[X1])
    assert column_of(best.term, ATOMS.covariates, True).name == "I(age > 62)"
    for entry in (Entry((steps[0],), -1), best, Entry(product, 0)):
        search._enter(entry)
    added = [*map(ATOMS.product, [(steps[0],), best.term, product])]
    expected = less(PANEL.outcome, WRITTEN, *added, added[2] * PANEL.treatment[0], roots=ROOTS)
    assert_allclose(search.residuals, expected, atol=1e-9)
    assert_allclose(search._threshold(2), 2 * np.log(8 * atoms * (len(NAMES) + 4) / 5**1.5))
    assert search._pruned()[0] == best


def test_a_term_that_a_few_subjects_carry_does_not_pass():
    for count, passes in ((7, False), (10, True)):
        term = np.sign(SEARCH.residuals) * (DATA["id"] < count).to_numpy()
        assert SEARCH._passes(term, 6.0, 2.0) == passes


def test_a_block_is_scored_by_its_standardized_columns():
    targets, ones = np.random.default_rng(0).normal(size=(2, 500)).astype(np.float32), np.ones(500)
    curves, products = diffuse._curves(ATOMS, targets), diffuse._products(ATOMS, targets)
    table = []
    for k in range(curves.scores.shape[2]):
        ((low,), (high,)), x = (
            curves.terms(k),
            ATOMS.piece(ATOMS.pieces[curves.terms(k)[0][0].covariate]),
        )
        lower, upper = ATOMS.piece(low), ATOMS.piece(high)
        table.append([less(each, ones, x) for each in (upper + lower - x, lower - upper)])
    pairs = list(itertools.combinations(ATOMS.binned.linear, 2))
    for block, columns in (
        (curves, np.swapaxes(table, 0, 1)),
        (products, [[x * z for x, z in pairs]]),
    ):
        columns = columns / np.linalg.norm(columns, axis=-1, keepdims=True)
        assert_allclose(block.scores[1], columns @ targets[1], atol=1e-4)
        assert_allclose(
            block.combined(block.scores[1]), np.tensordot(block.scores[1], columns, 2), atol=1e-4
        )
    left = less(term := 1.0 * (DATA["age"] > 70).to_numpy(), WRITTEN, roots=ROOTS)
    score = (left @ SEARCH.residuals) ** 2 / (left @ left) / SEARCH._variance
    for threshold in np.linspace(0.05, 1, 20) * score:
        assert SEARCH.needs(term, threshold) == SEARCH._passes(left, score, threshold)


def test_a_shape_is_screened_by_its_clustered_score_test():
    design, surprise = STAGE.design, PANEL.treatment_residual[0]
    linear = shapes._linear_terms(design)
    found = shapes._curves(design, PANEL, linear) + shapes._products(
        design, PANEL, linear, surprise[None]
    )
    place = design.names(design.blip).index("x1")
    pvalues, likeness = shapes._Screen(design, PANEL, design.blip[[place]])(found)
    blip, roots = PANEL.columns[design.blip], ROOTS * np.abs(surprise)
    assert_allclose(
        found[2][0].knots,
        np.quantile(blip[place], [0.05, 0.275, 0.5, 0.725, 0.95], method="midpoint"),
    )
    for shape, pvalue, like in zip(found, pvalues, likeness, strict=True):
        values = design.extended(shape).complete(PANEL).columns[-len(shape) :]
        left = np.array([less(each, blip, roots=roots) / roots for each in values])
        scores = (left * surprise * PANEL.outcome).reshape(len(shape), 100, 5).sum(axis=2)
        statistic = scores.sum(axis=1) @ np.linalg.solve(scores @ scores.T, scores.sum(axis=1))
        assert_allclose(pvalue, chi2.sf(statistic, len(shape)), rtol=1e-6)
        others = np.delete(blip, place, axis=0)
        before, after = (less(blip[place], others, *more, roots=roots) for more in ([], values))
        inflation = (before @ before / (after @ after) - 1) * ("x1" not in shape[0].codes)
        assert_allclose(like, inflation, atol=1e-8)


def test_the_products_with_the_largest_scores_are_shortlisted(monkeypatch):
    monkeypatch.setattr("penalizedg._learning.tuning.SHORTLIST", 4)
    design, u = STAGE.design, np.random.default_rng(0).normal(size=(1, 500))
    linear, centred = (
        shapes._linear_terms(design),
        PANEL.columns - PANEL.columns.mean(axis=1)[:, None],
    )

    def merit(pair):
        scores = [centred[j] * centred[k] * u[0] for j, k in itertools.product(*pair)]
        return sum(each.sum() ** 2 / (each @ each) - 2 for each in scores)

    best = sorted(itertools.combinations(linear, 2), key=merit, reverse=True)[:4]
    expected = [tuple(design.columns[term[0]] for term in pair) for pair in best]
    assert [shape[0].parents for shape in shapes._products(design, PANEL, linear, u)] == expected


@pytest.mark.parametrize(
    ("treated", "switching", "room"), [(34, 0, 6), (80, 5, 3), (50, 60, np.inf)]
)
def test_there_is_room_for_a_term_for_five_units_of_the_rarest_arm(treated, switching, room):
    arm = (DATA["id"] < treated) | ((DATA["id"] >= 100 - switching) & (DATA["visit"] > 2))
    assert propensity.room_for_terms(model(DATA.assign(a=arm), FORMULA)._stage) == room


@pytest.mark.parametrize("factor", [0.99, 1.01])
def test_a_predictor_is_clear_by_its_t_statistic(factor, monkeypatch):
    rng = np.random.default_rng(0)
    columns, ones = rng.normal(size=(3, 30)), np.ones(30)
    target = 3 * columns[2] + columns[0] + rng.normal(size=30)
    term, left = less(columns[0], ones, columns[2]), less(target, ones, columns[[0, 2]])
    squared = (term @ target) ** 2 / (term @ term) / (left @ left / 27)
    monkeypatch.setattr("penalizedg._learning.tuning.CLEAR_PREDICTOR", factor * squared)
    centred = (each - each.mean(axis=1, keepdims=True) for each in (target[None], columns))
    assert propensity._clear_predictors(*centred, 3) == ([2, 0] if factor < 1 else [2])


def test_the_propensity_grows_on_its_working_regression(monkeypatch):
    def spy(*arguments):
        seen.extend(arguments)
        return forward(*arguments)

    seen, forward, (chance,) = [], propensity.Forward, PANEL.propensity
    monkeypatch.setattr(propensity, "Forward", spy)
    propensity.lacking_terms(ATOMS, PANEL, STAGE.design.propensity, is_dose=False)
    roots = np.sqrt(PANEL.weights * chance * (1 - chance))
    assert_allclose(seen[1], PANEL.columns[STAGE.design.propensity] * roots)
    assert_allclose(seen[2], roots * (DATA["a"] - chance) / (chance * (1 - chance)))
    lacking = [1 - np.minimum(each / 0.4, 1) for each in (1 - chance, chance)]
    assert_allclose(tails._unsupported(PANEL, np.array([0.4, 0.4]))[1:], lacking @ PANEL.weights)


def test_a_sample_is_evenly_spaced_in_the_squared_residuals():
    sample = systematic_sample(STAGE.products.panels, 0.25, lambda chunk: chunk.outcome)
    ranked = np.argsort((PANEL.outcome**2).reshape(100, 5).sum(axis=1))
    assert set(sample.subjects) == set(ranked[2::4])


def test_a_shape_joins_the_search_if_it_is_near_or_like_a_selected_term(monkeypatch):
    def screen(self, found):
        seen.extend(found)
        judged = np.array([[0.5], [0.0]]).repeat(len(found), axis=1)
        judged[0, [0, 1, 3, 4]] = np.array([1.01, 0.99, 0.5, 21]) * [0.01, 0.01, 0.0005, 0.0005]
        judged[1, [5, 6]] = np.array([0.99, 1.01]) * (0.1 + 10 / 100)
        return judged

    seen, products = [], STAGE.products
    monkeypatch.setattr(shapes._Screen, "__call__", screen)
    fit = (products.initial, Identity(), None)
    found = shapes.worth_a_search(products.panels, products.equation, fit, np.empty(0), 0.005)
    assert [seen.index(shape) for shape in found] == [3, 1, 6]


def test_a_rough_score_of_half_the_least_threshold_is_shortlisted():
    scores = np.zeros((1, len(ATOMS.pieces)))
    scores[0, [AGE, BMI, X1]] = 3.4, 3.6, 9
    assert [entry.term[0].covariate for entry in SEARCH._best(-1, [()], scores, 5)] == [X1, BMI]


def test_a_cut_is_shown_by_the_roundest_number_nearer_to_it_than_to_other_values():
    covariate = ATOMS.covariates[X1]
    for place in covariate.cuts[::20].tolist():
        below, value, above = map(covariate.raw, (place - 1, place, place + 1))
        reach = min(
            abs(below - value) / 2, abs(above - value) / 2, 0.005 * np.std(DATA["x1"].values)
        )
        expected = next(r for k in range(9) if abs((r := round(value, k)) - value) < reach)
        assert naming._raw(covariate, Piece(X1, "hinge", place)).shown == expected
    assert str(naming._roundest(-0.01, -0.1, 0.1)) == "0.0"


def test_a_knot_at_a_whole_rank_is_that_rows_value():
    """In floating point, 0.275 times 200 is just over 55."""
    panel = replace(PANEL, weights=1.0 * (np.arange(500) < 201))
    place = STAGE.design.names(STAGE.design.treatment_free).index("x1")
    ((curve, *_),) = shapes._curves(STAGE.design, panel, [[place]])
    assert_allclose(curve.knots, np.sort(PANEL.columns[place, :201])[[10, 55, 100, 145, 190]])


def test_the_screens_residuals_carry_the_rows_weights():
    products = STAGE.products
    found = shapes._decorrelated(PANEL, products.equation, products.initial, Identity(), None)
    residuals = model(DATA, FORMULA, weights="w").fit(0).resid / STAGE.design.outcome.unit
    assert_allclose(found.outcome, residuals * DATA["w"] / DATA["w"].mean(), atol=1e-8)


def test_a_units_treatment_is_its_weighted_mean():
    sums = DATA.assign(a=DATA["a"] * DATA["w"]).groupby("id")[["a", "w"]].sum()
    assert_allclose(propensity._unit_means(PANEL, np.array([1]))[0], sums["a"] / sums["w"])
