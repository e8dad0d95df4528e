"""Chained equations: draw each covariate's gaps in turn, given the rest as it then stands.

A covariate that varies is matched within each arm, and on the outcome. Without either, its
modification of the effect would be imputed away. For the same reason, one that enters a product is
matched within bands of its slope on the outcome. One that is constant within subjects, or clusters,
is matched once for each, on their outcomes under each arm. Other visits enter by their values of
the covariate, and by their residuals, which tell what of the outcome is the subject's own level.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import combinations, islice, pairwise, product
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._data.links import Link
from .._data.panel import Panel
from .._utils.checks import Array
from .._utils.linalg import gram
from . import tuning
from .matching import Matcher, Scales, features
from .outcome import Product, fit_outcome, multiplied, new_products, pull_and_precision


@dataclass(frozen=True, eq=False)
class Covariate:
    """It has one value for each of its `units`, or else for each row.

    Those that are `known` have their `features`, and the others zeros. They are matched within
    their `strata`. A factor has no `scales`.
    """

    units: Panel | None
    known: Array
    features: Array
    strata: Array
    scales: Scales | None

    def by_row(self, donors: Array) -> Array:
        drawn = self.features.take(donors, axis=1)
        return drawn if self.units is None else self.units.spread(drawn)


class Matching:
    """A covariate's `Matcher` in each of the `strata` in which a value is `wanted`."""

    def __init__(
        self, covariate: Covariate, strata: Array, predictors: Array, wanted: Array
    ) -> None:
        self._scales, self._strata, self._matchers = covariate.scales, strata, {}
        for stratum in np.unique(strata[wanted]):
            inside = strata == stratum
            places, gaps = np.flatnonzero(covariate.known & inside), np.flatnonzero(wanted & inside)
            known, asked = predictors.take(places, axis=1), predictors.take(gaps, axis=1)
            matcher = Matcher(known, covariate.features.take(places, axis=1), asked)
            self._matchers[stratum] = places, matcher

    def drawn(self, rng: np.random.Generator) -> Callable[[Array, Array], Array]:
        """Under one draw of the coefficients: from gaps and their predictors to their donors."""
        slopes = {k: matcher.drawn_slopes(rng) for k, (_, matcher) in self._matchers.items()}

        def donors(gaps: Array, predictors: Array) -> Array:
            found = gaps.copy()
            for stratum, (places, matcher) in self._matchers.items():
                inside = np.flatnonzero(self._strata[gaps] == stratum)
                near, shifts = matcher.match(predictors.take(inside, 1), slopes[stratum], rng)
                found[inside] = places[near]
                if self._scales is not None:
                    found[inside] = self._scales.shifted(places[near], shifts, matcher)
            return found

        return donors


class Neighbours:
    """For some `rows`: where their subjects' other visits are, and their clusters' other rows."""

    def __init__(self, panel: Panel, rows: Array) -> None:
        self.panel, self.rows = panel, rows
        self._who = who = np.searchsorted(panel.starts, rows, "right") - 1
        self._where = np.searchsorted(panel.units.starts, rows, "right") - 1
        self._exists = {-1: rows > panel.starts[who], 1: rows + 1 < panel.starts[who + 1]}
        self._n_others = np.maximum(panel.sizes[who] - 1, 1)

    def of(self, values: Array) -> list[Array]:
        """The mean of `values` at the other visits, and the previous and the next less that.

        With clusters, also their mean among the cluster's other subjects.
        """
        panel, rows = self.panel, self.rows
        sums = panel.subject_sums(values).take(self._who, axis=1)
        found = [others := (sums - values.take(rows, axis=1)) / self._n_others]
        for step, exists in self._exists.items():
            found.append((values.take(rows + step, axis=1, mode="clip") - others) * exists)
        if panel.clusters is not None:
            rest = np.maximum(panel.units.sizes[self._where] - panel.sizes[self._who], 1)
            found.append((panel.units.subject_sums(values)[:, self._where] - sums) / rest)
        return found


def _turns(panel: Panel, known: Array) -> list[Neighbours]:
    """The gaps, dealt so that a subject's neighbouring ones are in different turns."""
    gaps = np.cumsum(~known)
    turns = (gaps - panel.spread((gaps - ~known)[panel.starts[:-1]])) % tuning.TURNS
    return [
        Neighbours(panel, np.flatnonzero(~known & (turns == k))) for k in np.unique(turns[~known])
    ]


def _outcome_features(outcome: Array, link: Link) -> Array:
    """The outcome on about the link's scale, and on a second if that says something else.

    More bends would run wild among the extreme outcomes, whose rows may all have gaps.
    """
    if not np.ptp(outcome):  # the fit refuses it, and says why
        return np.zeros((1, len(outcome)))
    if link.is_ratio:
        both = np.array([np.log(outcome + outcome.mean() / 2), outcome])
    else:
        both = np.array([outcome, features(pd.Series(outcome), False)[0]])
    both = (both - both.mean(axis=1, keepdims=True)) / both.std(axis=1, keepdims=True)
    return both if np.mean(both[0] * both[1]) ** 2 < 1 - tuning.NEW else both[:1]


class State(NamedTuple):
    """Where a chain stands. For each covariate, `donors` has the unit whose value each unit takes.

    `features` are those of all the variables by row, and `products` those of the outcome's model.
    `matchings` are the regressions that the next sweep may use again, by covariate.
    """

    donors: list[Array]
    features: Array
    products: list[Product]
    matchings: dict[int, Matching]


class Given(NamedTuple):
    """What one covariate is drawn from, by row.

    `left` is the outcome less the part of the `others`: the `residuals`, plus the covariate's
    features times their `slopes`. `uneven` says how products make those differ within the arms.
    """

    others: Array
    left: Array
    residuals: Array
    slopes: Array
    uneven: Array


class Chain:
    """`arms` has each row's arm or band of doses, and `complete` the features without gaps.

    `terms` has the variables of each of the formula's products, and `factors` those with levels.
    """

    def __init__(
        self,
        panel: Panel,
        link: Link,
        arms: Array,
        complete: dict[str, Array],
        covariates: dict[str, Covariate],
        terms: list[list[str]],
        factors: set[str],
    ) -> None:
        self.panel, self.covariates = panel, list(covariates.values())
        self.arms = np.unique(arms, return_inverse=True)[1]
        self.in_arm = arms == np.unique(arms)[:, None]
        self.outcome = _outcome_features(panel.outcome, link)
        roles = (panel.offset, panel.weights, panel.time)
        varying = [(r[None] - r.mean()) / r.std() for r in roles if r is not None and np.ptp(r)]
        undrawn = [np.zeros((len(each.features), panel.n_rows)) for each in self.covariates]
        offers = panel.treatment[:0] if panel.instrument is None else panel.instrument
        blocks = [np.vstack([panel.treatment, offers]), *complete.values(), *undrawn, *varying]
        self.given, sizes = np.vstack(blocks), list(map(len, blocks))
        self.variables = np.repeat(np.arange(len(blocks)), sizes)
        places = (range(*pair) for pair in pairwise(np.cumsum(sizes)))
        named = dict(zip([*complete, *covariates], places, strict=False))
        self.places = [named[name] for name in covariates]
        self.every_row = Neighbours(panel, np.arange(panel.n_rows))
        self.turns = {c: _turns(panel, c.known) for c in self.covariates if c.units is None}
        self.most_products = panel.n_rows // tuning.ROWS_PER_FEATURE
        lines = {name: each if name in factors else each[:1] for name, each in named.items()}
        self.written = list(dict.fromkeys(islice(_expanded(terms, lines), self.most_products)))

    def start(self, rng: np.random.Generator) -> State:
        """Each covariate is drawn given those before it."""
        donors, values = list[Array](), self.given.copy()
        for covariate, places in zip(self.covariates, self.places, strict=True):
            left = fit_outcome(self.outcome[0], self.arms, values, [])[1]
            donors.append(self._first(covariate, values, left, rng))
            values[places] = covariate.by_row(donors[-1])
        return State(donors, values, self.written, {})

    def refreshed(self, state: State) -> State:
        """With any further products that the outcome shows, and no regression to use again."""
        fit = fit_outcome(self.outcome[0], self.arms, state.features, state.products)
        found = new_products(self.panel, *fit, state.features, self.variables)
        products = list(dict.fromkeys([*state.products, *found]))
        return state._replace(products=products[: self.most_products], matchings={})

    def sweep(self, state: State, rng: np.random.Generator) -> State:
        donors, values, matchings = list(state.donors), state.features.copy(), dict(state.matchings)
        model, residuals = fit_outcome(self.outcome[0], self.arms, values, state.products)
        for k, (covariate, places) in enumerate(zip(self.covariates, self.places, strict=True)):
            apart = [each for each in state.products if set(each).isdisjoint(places)]
            others = np.vstack([np.delete(values, places, axis=0), multiplied(values, apart)])
            slopes = model.slopes(values, places)
            left = residuals + np.sum(slopes * values[places], axis=0)
            uneven = self._uneven(slopes) if apart != state.products else slopes[:0]
            given = Given(others, left, residuals, slopes, uneven)
            if covariate.units is None:
                matching = matchings.get(k) or self._matching(covariate, values[places], given)
                donors[k] = self._by_row(covariate, donors[k], given, matching, rng)
                if not len(uneven):  # else its predictors and bands rest on other draws
                    matchings[k] = matching
            else:
                donors[k] = self._by_unit(covariate, given, rng)
            values[places] = drawn = covariate.by_row(donors[k])
            residuals = left - np.sum(slopes * drawn, axis=0)
        return State(donors, values, state.products, matchings)

    def _uneven(self, slopes: Array) -> Array:
        """The two main ways in which a covariate's slopes differ within the arms."""
        means = slopes @ self.in_arm.T / self.in_arm.sum(axis=1)
        centred = slopes - means[:, self.arms]
        return np.linalg.eigh(gram(centred))[1][:, :-3:-1].T @ centred

    def _first(
        self, covariate: Covariate, others: Array, left: Array, rng: np.random.Generator
    ) -> Array:
        """Gaps are drawn given the mean of the subject's known values.

        A stable covariate would take many sweeps to get there. Copies of a neighbouring visit
        would be near too, but where most visits have gaps the sweeps would learn to copy.
        """
        if covariate.units is not None:
            flat = np.zeros((1, len(left)))
            return self._by_unit(covariate, Given(others, left, left, flat, flat[:0]), rng)
        panel, strata, known = self.panel, covariate.strata, covariate.known

        def elsewhere(values: Array) -> Array:
            return panel.spread(panel.subject_sums(values)) - values

        visits = np.vstack([self.in_arm * left, self.in_arm[1:], others])
        fixed = np.vstack([self.outcome, others, elsewhere(visits) / panel.spread(panel.sizes)])
        # A subject who has no value at all first needs one, which the other visits then follow.
        leading = ~known & (elsewhere(1.0 * known) == 0) & (panel.positions == 0)
        donors, has_value = _matched(covariate, strata, fixed, leading, rng), known | leading
        counts = elsewhere(1.0 * has_value)
        means = elsewhere(covariate.by_row(donors)) / np.maximum(counts, 1)
        # Donors with no other known value show nothing of how visits agree.
        paired = known & (counts > 0)
        is_enough = np.bincount(strata, paired)[strata] >= tuning.LEAST_IN_BAND
        strata = np.where(known & ~paired & is_enough, -1, strata)
        predictors = np.vstack([self.outcome, means, fixed[len(self.outcome) :], counts > 0])
        return np.where(leading, donors, _matched(covariate, strata, predictors, ~has_value, rng))

    def _by_unit(self, covariate: Covariate, given: Given, rng: np.random.Generator) -> Array:
        assert covariate.units is not None
        (others, left, _, slopes, uneven), units = given, covariate.units
        sums, sizes = units.subject_sums, units.sizes
        pull, precision = pull_and_precision(units, slopes, left, given.residuals)
        doubt = 1 / (1 + precision)
        shares, parts = sums(1.0 * self.in_arm) / sizes, sums(self.in_arm * left) / sizes
        means, level = parts / np.where(shares > 0, shares, 1), parts.sum(axis=0)
        rest = np.vstack([others, uneven * left, self.panel.treatment * left, self.outcome])
        last = [means, shares[1:] * level, sizes, doubt]
        predictors = np.vstack([parts, pull * doubt, sums(rest) / sizes, *last])
        least, most = np.quantile(doubt, [0.1, 0.9])
        strata = _banded(covariate, doubt) if most > tuning.UNEQUAL * least else covariate.strata
        return _matched(covariate, strata, predictors, ~covariate.known, rng)

    def _fixed(self, given: Given) -> Array:
        """The predictors of a covariate that varies, but for those from the other visits."""
        return np.vstack([self.outcome, given.uneven * given.left, given.others, given.uneven**2])

    def _matching(self, covariate: Covariate, values: Array, given: Given) -> Matching:
        uneven, state = given.uneven, np.vstack([values, given.residuals])
        is_uneven = len(uneven) and uneven[0].std() > tuning.UNEVEN * given.residuals.std()
        strata = _banded(covariate, uneven[0]) if is_uneven else covariate.strata
        predictors = np.vstack([self._fixed(given), *self.every_row.of(state)])
        return Matching(covariate, strata, predictors, ~covariate.known)

    def _by_row(
        self,
        covariate: Covariate,
        donors: Array,
        given: Given,
        matching: Matching,
        rng: np.random.Generator,
    ) -> Array:
        donors, fixed, draw = donors.copy(), self._fixed(given), matching.drawn(rng)
        state = np.vstack([covariate.by_row(donors), given.residuals])
        for k in rng.permutation(len(turns := self.turns[covariate])):
            rows = turns[k].rows
            donors[rows] = draw(rows, np.vstack([fixed.take(rows, axis=1), *turns[k].of(state)]))
            state[:-1, rows] = drawn = covariate.features.take(donors[rows], axis=1)
            state[-1, rows] = given.left[rows] - np.sum(given.slopes.take(rows, 1) * drawn, axis=0)
        return donors


def _expanded(terms: list[list[str]], lines: dict[str, range]) -> Iterator[Product]:
    """The products of features that the terms hold, those of fewer variables first."""
    for size in range(2, max(map(len, terms), default=0) + 1):
        parts = (part for term in terms for part in combinations(sorted(term), size))
        for names in dict.fromkeys(parts):
            yield from (tuple(sorted(each)) for each in product(*map(lines.__getitem__, names)))


def _banded(covariate: Covariate, values: Array) -> Array:
    """The strata, each cut by the rank of `values` into as many bands as have enough donors."""
    strata = covariate.strata * tuning.BANDS
    for stratum in np.unique(covariate.strata):
        inside = np.flatnonzero(covariate.strata == stratum)
        _, ties, sizes = np.unique(values[inside].round(10), False, True, True)
        ranks = ((np.cumsum(sizes) - sizes / 2) / len(inside))[ties]
        for count in range(tuning.BANDS, 1, -1):
            bands = (ranks * count).astype(int)
            if np.bincount(bands, covariate.known[inside])[bands].min() >= tuning.LEAST_IN_BAND:
                strata[inside] += bands
                break
    return strata


def _matched(
    covariate: Covariate, strata: Array, predictors: Array, wanted: Array, rng: np.random.Generator
) -> Array:
    donors, matching = np.arange(len(wanted)), Matching(covariate, strata, predictors, wanted)
    donors[wanted] = matching.drawn(rng)(donors[wanted], predictors.compress(wanted, axis=1))
    return donors
