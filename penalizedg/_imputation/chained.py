"""Chained equations: draw each covariate's gaps in turn, given the rest as it then stands.

A covariate that varies is matched within each arm, and on the outcome. Without either, its
modification of the effect would be imputed away. One that is constant within subjects, or clusters,
is matched once for each, on their outcomes under each arm. Other visits enter by their values of
the covariate, and by their residuals, which tell what of the outcome is the subject's own level.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd

from .._data.links import Link
from .._data.panel import Panel
from .._utils.checks import Array
from .._utils.linalg import gram, solve
from .matching import NEW, Matcher, features

_SWEEPS = 3  # after the start, which is near the target: in simulations, more moved no estimate
_TURNS = 4  # a subject's gaps are drawn in turn, each given the last; every fourth shares a turn
_RIDGE = 1e-3  # of one row, which only settles collinear columns


@dataclass(frozen=True, eq=False)
class Covariate:
    """It has one value for each of its `units`, or else for each row.

    Those that are `known` have their `features`, and the others zeros. They are matched within
    their `strata`.
    """

    units: Panel | None
    known: Array
    features: Array
    strata: Array
    is_factor: bool

    def by_row(self, donors: Array) -> Array:
        drawn = self.features[:, donors]
        return drawn if self.units is None else self.units.spread(drawn)

    @cached_property
    def _by_value(self) -> tuple[Array, Array]:
        """The known units in order of their values, and the midpoints between those."""
        order = np.flatnonzero(self.known)[np.argsort(self.features[0, self.known], kind="stable")]
        return order, (self.features[0, order[1:]] + self.features[0, order[:-1]]) / 2

    def donors(self, matcher: Matcher, places: Array, predictors: Array) -> Array:
        """The units whose values these gaps take. `places` are those that `matcher` was fitted on.

        Where gaps are common, their nearest donors all lie to one side, and would bias them. So a
        number takes only a donor's residual, and then the known value nearest to the result.
        """
        near, drawn = matcher.match(predictors)
        order, middles = self._by_value
        return places[near] if self.is_factor else order[np.searchsorted(middles, drawn)]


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
    return both if np.mean(both[0] * both[1]) ** 2 < 1 - NEW else both[:1]


class Chain:
    """`arms` has each row's arm or band of doses, and `complete` the features without gaps."""

    def __init__(
        self,
        panel: Panel,
        link: Link,
        arms: Array,
        complete: list[Array],
        covariates: list[Covariate],
    ) -> None:
        self.panel, self.covariates = panel, covariates
        self.in_arm = arms == np.unique(arms)[:, None]
        self.outcome = _outcome_features(panel.outcome, link)
        roles = (panel.offset, panel.weights, panel.time)
        varying = [(r - r.mean()) / r.std() for r in roles if r is not None and np.ptp(r)]
        self.given = np.vstack([panel.treatment, *complete, *varying])

    def draw(self, rng: np.random.Generator) -> list[Array]:
        """For each covariate, the unit whose value each of its units takes."""
        donors, current = list[Array](), list[Array]()
        for covariate in self.covariates:
            donors.append(self._first(covariate, np.vstack([self.given, *current]), rng))
            current.append(covariate.by_row(donors[-1]))
        for _ in range(_SWEEPS):
            for k, covariate in enumerate(self.covariates):
                others = np.vstack([self.given, *current[:k], *current[k + 1 :]])
                if covariate.units is None:
                    self._by_row(covariate, others, donors[k], rng)
                else:
                    donors[k] = self._by_unit(covariate, others, current[k], rng)
                current[k] = covariate.by_row(donors[k])
        return donors

    def _outcome_model(self, others: Array, values: Array) -> tuple[Array, Array]:
        """By least squares in each arm: the outcome less the part of `others`, and the slopes."""
        left, slopes = np.empty(self.panel.n_rows), np.empty(values.shape)
        every = np.vstack([values, others, np.ones(len(left)), self.outcome[:1]])
        for rows in self.in_arm:
            squares = gram(columns := every.compress(rows, axis=1))
            fit = solve(squares[:-1, :-1] + _RIDGE * np.eye(len(columns) - 1), squares[-1, :-1])
            left[rows] = columns[-1] - fit[len(values) :] @ columns[len(values) : -1]
            slopes[:, rows] = fit[: len(values), None]
        return left, slopes

    def _first(self, covariate: Covariate, others: Array, rng: np.random.Generator) -> Array:
        """A start from the covariates so far. A subject's gaps then copy a neighbouring visit.

        A stable covariate would take many sweeps to get there, and an unstable one soon forgets.
        """
        if covariate.units is not None:
            return self._by_unit(covariate, others, others[:0], rng)
        panel, left = self.panel, self._outcome_model(others, others[:0])[0]
        visits = np.vstack([self.in_arm * left, self.in_arm[1:], others])
        elsewhere = (panel.spread(panel.subject_sums(visits)) - visits) / panel.spread(panel.sizes)
        # Only a subject who has no value at all needs a draw, for the first visit.
        rows, firsts = np.arange(panel.n_rows), panel.spread(panel.starts[:-1])
        lasts = panel.spread(panel.starts[1:] - 1)
        before = np.maximum.accumulate(np.where(covariate.known, rows, -1))
        after = np.minimum.accumulate(np.where(covariate.known, rows, len(rows))[::-1])[::-1]
        near = np.where(before >= firsts, before, np.where(after <= lasts, after, firsts))
        wanted = ~covariate.known & (near == rows)
        return _matched(covariate, np.vstack([self.outcome, others, elsewhere]), wanted, rng)[near]

    def _by_unit(
        self, covariate: Covariate, others: Array, values: Array, rng: np.random.Generator
    ) -> Array:
        assert covariate.units is not None
        left = self._outcome_model(others, values)[0]
        sums = covariate.units.subject_sums
        sizes = covariate.units.sizes
        shares, parts = sums(1.0 * self.in_arm) / sizes, sums(self.in_arm * left) / sizes
        means = parts / np.where(shares > 0, shares, 1)
        rest = np.vstack([others, self.panel.treatment * left, self.outcome])
        predictors = [parts, sums(rest) / sizes, means, shares[1:] * parts.sum(axis=0), sizes]
        return _matched(covariate, np.vstack(predictors), ~covariate.known, rng)

    def _by_row(
        self, covariate: Covariate, others: Array, donors: Array, rng: np.random.Generator
    ) -> None:
        """Draw the gaps among `donors` again, in place."""
        panel, values = self.panel, covariate.by_row(donors)
        left, slopes = self._outcome_model(others, values)
        fixed = np.vstack([self.outcome, others])

        def predictors(rows: Array) -> Array:
            return np.vstack([fixed.take(rows, axis=1), _neighbours(panel, state, rows)])

        state = np.vstack([values, left - np.sum(slopes * values, axis=0)])
        matchers = list(_matchers(covariate, predictors, ~covariate.known, rng))
        gaps = np.cumsum(~covariate.known)
        turns = (gaps - panel.spread((gaps - ~covariate.known)[panel.starts[:-1]])) % _TURNS
        for turn in rng.permutation(_TURNS):
            rows = np.flatnonzero(~covariate.known & (turns == turn))
            known = predictors(rows)
            for stratum, places, matcher in matchers:
                inside = covariate.strata[rows] == stratum
                donors[rows[inside]] = covariate.donors(matcher, places, known[:, inside])
            state[:-1, rows] = drawn = covariate.features[:, donors[rows]]
            state[-1, rows] = left[rows] - np.sum(slopes[:, rows] * drawn, axis=0)


def _matchers(
    covariate: Covariate,
    predictors: Callable[[Array], Array],
    wanted: Array,
    rng: np.random.Generator,
) -> Iterator[tuple[int, Array, Matcher]]:
    """Each stratum in which a value is `wanted`, with its donors."""
    for stratum in np.unique(covariate.strata[wanted]):
        places = np.flatnonzero(covariate.known & (covariate.strata == stratum))
        yield stratum, places, Matcher(predictors(places), covariate.features[:, places], rng)


def _matched(
    covariate: Covariate, predictors: Array, wanted: Array, rng: np.random.Generator
) -> Array:
    donors = np.arange(len(covariate.known))
    for stratum, places, matcher in _matchers(
        covariate, partial(predictors.take, axis=1), wanted, rng
    ):
        gaps = wanted & (covariate.strata == stratum)
        donors[gaps] = covariate.donors(matcher, places, predictors[:, gaps])
    return donors
