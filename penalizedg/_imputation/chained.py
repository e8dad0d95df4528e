"""Chained equations: draw each covariate's gaps in turn, given the rest as it then stands.

A covariate that varies is matched within each arm, and on the outcome. Without either, its
modification of the effect would be imputed away. For the same reason, one that enters a product is
matched within bands of its slope on the outcome. One that is constant within subjects, or clusters,
is matched once for each, on their outcomes under each arm. Other visits enter by their values of
the covariate, and by their residuals, which tell what of the outcome is the subject's own level.
"""

from collections.abc import Iterator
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
from .outcome import Product, fit_outcome, multiplied, new_products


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
        drawn = self.features[:, donors]
        return drawn if self.units is None else self.units.spread(drawn)

    def donors(self, matcher: Matcher, places: Array, predictors: Array) -> Array:
        """The units whose values these gaps take. `places` are the `matcher`'s donors."""
        near, shifts = matcher.match(predictors)
        if self.scales is None:
            return places[near]
        return self.scales.shifted(places[near], shifts, matcher)


def _neighbours(panel: Panel, values: Array, rows: Array) -> Array:
    """The mean of `values` at the subject's other visits, and the previous and the next less that.

    With clusters, also their mean among the cluster's other subjects.
    """
    who = np.searchsorted(panel.starts, rows, "right") - 1
    sums, sizes = panel.subject_sums(values)[:, who], panel.sizes[who]
    others = (sums - values[:, rows]) / np.maximum(sizes - 1, 1)
    found = [others]
    for step, exists in ((-1, rows > panel.starts[who]), (1, rows + 1 < panel.starts[who + 1])):
        found.append((values.take(rows + step, axis=1, mode="clip") - others) * exists)
    if panel.clusters is not None:
        units = panel.units
        where = np.searchsorted(units.starts, rows, "right") - 1
        rest = np.maximum(units.sizes[where] - sizes, 1)
        found.append((units.subject_sums(values)[:, where] - sums) / rest)
    return np.vstack(found)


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
    """

    donors: list[Array]
    features: Array
    products: list[Product]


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
        blocks = [panel.treatment, *complete.values(), *undrawn, *varying]
        self.given, sizes = np.vstack(blocks), list(map(len, blocks))
        self.variables = np.repeat(np.arange(len(blocks)), sizes)
        places = (range(*pair) for pair in pairwise(np.cumsum(sizes)))
        named = dict(zip([*complete, *covariates], places, strict=False))
        self.places = [named[name] for name in covariates]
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
        return State(donors, values, self.written)

    def searched(self, state: State) -> State:
        """With any further products that the outcome shows."""
        fit = fit_outcome(self.outcome[0], self.arms, state.features, state.products)
        found = new_products(self.panel, *fit, state.features, self.variables)
        products = list(dict.fromkeys([*state.products, *found]))
        return state._replace(products=products[: self.most_products])

    def sweep(self, state: State, rng: np.random.Generator) -> State:
        donors, values = list(state.donors), state.features.copy()
        model, residuals = fit_outcome(self.outcome[0], self.arms, values, state.products)
        for k, (covariate, places) in enumerate(zip(self.covariates, self.places, strict=True)):
            apart = [each for each in state.products if set(each).isdisjoint(places)]
            others = np.vstack([np.delete(values, places, axis=0), multiplied(values, apart)])
            slopes = model.slopes(values, places)
            left = residuals + np.sum(slopes * values[places], axis=0)
            uneven = self._uneven(slopes) if apart != state.products else slopes[:0]
            if covariate.units is None:
                donors[k] = self._by_row(covariate, donors[k], others, left, slopes, uneven, rng)
            else:
                donors[k] = self._by_unit(covariate, others, left, uneven, rng)
            values[places] = drawn = covariate.by_row(donors[k])
            residuals = left - np.sum(slopes * drawn, axis=0)
        return State(donors, values, state.products)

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
            return self._by_unit(covariate, others, left, others[:0], rng)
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

    def _by_unit(
        self,
        covariate: Covariate,
        others: Array,
        left: Array,
        uneven: Array,
        rng: np.random.Generator,
    ) -> Array:
        """`left` is the outcome less the part of the `others`."""
        assert covariate.units is not None
        sums, sizes = covariate.units.subject_sums, covariate.units.sizes
        shares, parts = sums(1.0 * self.in_arm) / sizes, sums(self.in_arm * left) / sizes
        means, level = parts / np.where(shares > 0, shares, 1), parts.sum(axis=0)
        rest = [uneven * left, uneven**2, others, self.panel.treatment * left, self.outcome]
        uneven = sums(uneven) / sizes
        first = [parts, sums(np.vstack(rest)) / sizes, means, shares[1:] * level, sizes]
        predictors = np.vstack([*first, uneven * level])
        return _matched(covariate, _banded(covariate, uneven), predictors, ~covariate.known, rng)

    def _by_row(
        self,
        covariate: Covariate,
        donors: Array,
        others: Array,
        left: Array,
        slopes: Array,
        uneven: Array,
        rng: np.random.Generator,
    ) -> Array:
        panel, donors, values = self.panel, donors.copy(), covariate.by_row(donors)
        fixed = np.vstack([self.outcome, uneven * left, others, uneven**2])
        state = np.vstack([values, left - np.sum(slopes * values, axis=0)])
        predictors = np.vstack([fixed, _neighbours(panel, state, np.arange(panel.n_rows))])
        strata = _banded(covariate, uneven)
        matchers = list(_matchers(covariate, strata, predictors, ~covariate.known, rng))
        gaps = np.cumsum(~covariate.known)
        turns = (gaps - panel.spread((gaps - ~covariate.known)[panel.starts[:-1]])) % tuning.TURNS
        for turn in rng.permutation(tuning.TURNS):
            rows = np.flatnonzero(~covariate.known & (turns == turn))
            known = np.vstack([fixed.take(rows, axis=1), _neighbours(panel, state, rows)])
            for stratum, places, matcher in matchers:
                inside = strata[rows] == stratum
                donors[rows[inside]] = covariate.donors(matcher, places, known[:, inside])
            state[:-1, rows] = drawn = covariate.features[:, donors[rows]]
            state[-1, rows] = left[rows] - np.sum(slopes[:, rows] * drawn, axis=0)
        return donors


def _expanded(terms: list[list[str]], lines: dict[str, range]) -> Iterator[Product]:
    """The products of features that the terms hold, those of fewer variables first."""
    for size in range(2, max(map(len, terms), default=0) + 1):
        parts = (part for term in terms for part in combinations(sorted(term), size))
        for names in dict.fromkeys(parts):
            yield from (tuple(sorted(each)) for each in product(*map(lines.__getitem__, names)))


def _banded(covariate: Covariate, uneven: Array) -> Array:
    """The strata, each cut by the rank of the slope into as many bands as have enough donors."""
    if not len(uneven):
        return covariate.strata
    strata = covariate.strata * tuning.BANDS
    for stratum in np.unique(covariate.strata):
        inside = np.flatnonzero(covariate.strata == stratum)
        _, ties, sizes = np.unique(uneven[0, inside].round(10), False, True, True)
        ranks = ((np.cumsum(sizes) - sizes / 2) / len(inside))[ties]
        for count in range(tuning.BANDS, 1, -1):
            bands = (ranks * count).astype(int)
            if np.bincount(bands, covariate.known[inside])[bands].min() >= tuning.LEAST_IN_BAND:
                strata[inside] += bands
                break
    return strata


def _matchers(
    covariate: Covariate, strata: Array, predictors: Array, wanted: Array, rng: np.random.Generator
) -> Iterator[tuple[int, Array, Matcher]]:
    """Each stratum in which a value is `wanted`, with its donors."""
    for stratum in np.unique(strata[wanted]):
        inside = strata == stratum
        places, gaps = np.flatnonzero(covariate.known & inside), np.flatnonzero(wanted & inside)
        known, asked = predictors.take(places, axis=1), predictors.take(gaps, axis=1)
        yield stratum, places, Matcher(known, covariate.features[:, places], asked, rng)


def _matched(
    covariate: Covariate, strata: Array, predictors: Array, wanted: Array, rng: np.random.Generator
) -> Array:
    donors = np.arange(len(covariate.known))
    for stratum, places, matcher in _matchers(covariate, strata, predictors, wanted, rng):
        gaps = wanted & (strata == stratum)
        donors[gaps] = covariate.donors(matcher, places, predictors[:, gaps])
    return donors
