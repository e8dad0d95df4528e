"""A correlation of alpha to the power of the gap between two visits."""

import sys
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.optimize import brentq

from .._data.panel import Panel
from .._utils.checks import Array
from .._utils.partitions import Partitions
from .base import MAX_CORRELATION, MomentStructure, binned_products, log_ratio
from .distances import Distance, FullMatrices, adds_up, between

# Two visits much closer than is usual would be taken as nearly one, and their difference would
# outweigh all other rows. So no gap counts as less than this share of the median gap.
_SHORTEST_GAP = 0.05
_TRIALS = 100  # correlations tried for the largest that full matrices allow, so it is within 0.01


def _gaps(panel: Panel, grid: bool, distance: Distance | None) -> Array:
    """The gap before each row that is not its subject's first."""
    later = np.flatnonzero(panel.positions)
    if grid or not len(later):
        return np.ones(len(later))
    if distance is None:
        return panel.time[later] - panel.time[later - 1]
    return between(distance, panel.time[later], panel.time[later - 1])


def _gap_weights(panel: Panel, grid: bool, distance: Distance | None) -> tuple[Array, Array]:
    gaps, which = np.unique(_gaps(panel, grid, distance), return_inverse=True)
    return gaps, np.bincount(which, _pair_weights(panel)[panel.positions[1:] > 0], len(gaps))


def _pair_weights(panel: Panel) -> Array:
    """The weight of each row's product with the row before it, from the second row on."""
    shares = (panel.positions > 0) / panel.spread(np.maximum(panel.sizes - 1, 1))
    return np.sqrt(panel.weights[1:] * panel.weights[:-1]) * shares[1:]


class AutoregressiveStructure(MomentStructure):
    """W is tridiagonal, or bidiagonal when sequential, with bands that depend on each gap.

    The estimate is the correlation across one `unit` of time, near the usual gap, so that
    times in seconds or in centuries lose no accuracy. A row's index is 0 at a first visit, and
    otherwise one more than the place of its gap in `gaps`.

    A `distance` that does not add up has the same estimate, from neighbours, but a full W.
    """

    def __init__(
        self, panels: Partitions[Panel], grid: bool, distance: Distance | None, sequential: bool
    ) -> None:
        self.grid, self.distance, self.sequential = grid, distance, sequential
        pieces = panels.gather(_gap_weights, grid, distance)
        gaps, weights = map(np.concatenate, zip(*pieces, strict=True))
        if not len(gaps):
            gaps, weights = np.ones(1), np.ones(1)
        self.gaps, which = np.unique(gaps, return_inverse=True)
        self.shares = np.bincount(which, weights) / weights.sum()
        whole = bool(np.all(self.gaps == np.round(self.gaps))) and self.gaps[-1] < 2**53
        mean_gap = self.gaps @ self.shares
        self.unit = float(np.gcd.reduce(self.gaps.astype(int)) if whole else mean_gap)
        self.signed = whole and self.unit % 2 == 1
        self.median = median = self.gaps[np.searchsorted(np.cumsum(self.shares), 0.5)]
        shortest = _SHORTEST_GAP * median / self.unit
        self.powers = np.maximum(self.gaps / self.unit, np.ceil(shortest) if whole else shortest)
        self.stretched = bool(self.gaps[0] / self.unit < shortest)
        self.n_terms = 2 * len(self.gaps)
        self._full: FullMatrices | None = None
        self._largest = 1.0
        if distance is not None and not grid and not all(panels.gather(adds_up, distance)):
            self._full = FullMatrices(distance, self.unit, self.powers[0] * self.stretched)
            # No table of fixed matrices gives this W, and its powers need not be whole.
            self.n_terms, self.signed = sys.maxsize, False
            alphas = np.linspace(0, MAX_CORRELATION, _TRIALS) ** (self.unit / median)
            self._largest = alphas[min(panels.gather(self._full.count_usable, alphas)) - 1]

    def indexed(self, panel: Panel) -> Panel:
        structure_index = np.zeros(panel.n_rows, dtype=int)
        gaps = _gaps(panel, self.grid, self.distance)
        structure_index[panel.positions > 0] = 1 + np.searchsorted(self.gaps, gaps)
        return replace(panel, structure_index=structure_index)

    def moment_products(self, chunk: Panel, values: Array) -> tuple[Array, Array]:
        weights = _pair_weights(chunk)
        return ((values[:, 1:] * weights) @ values[:, :-1].T)[None], weights.sum(keepdims=True)

    def estimate(self, moments: Array, weights: Array) -> tuple[Array, Array]:
        alpha, repaired = self._match(moments)
        return np.minimum(alpha, self._largest), repaired | (alpha > self._largest)

    def _match(self, moments: Array) -> tuple[Array, Array]:
        """Solve for the alpha whose mean correlation over neighbouring pairs is the observed."""
        target = np.clip(moments[:, 0], -MAX_CORRELATION * self.signed, MAX_CORRELATION)
        repaired = (target != moments[:, 0]) & (target != 0)
        if len(self.gaps) == 1:
            return target, repaired
        alpha = np.zeros(len(target))
        alpha[target > 0] = self._positive_roots(target[target > 0])
        alpha[target < 0] = [self._negative_root(each) for each in target[target < 0]]
        return alpha, repaired | (self.stretched & (alpha != 0))

    def _positive_roots(self, targets: Array) -> Array:
        # The log of the mean correlation is convex in the decay rate, so Newton cannot overshoot.
        rates = np.zeros(len(targets))
        for _ in range(100):
            terms = np.exp(-rates[:, None] * self.powers) * self.shares
            means = terms.sum(axis=1)
            steps = np.log(means / targets) * means / (terms @ self.powers)
            rates += steps
            if np.all(steps <= 1e-9 * rates):
                break
        return np.exp(-rates)

    def _mean_correlation(self, alpha: float) -> float:
        return float(alpha**self.powers @ self.shares)

    @cached_property
    def _most_negative(self) -> float:
        """Where the mean correlation stops falling: even gaps turn it back up."""
        alphas = np.linspace(0, -MAX_CORRELATION, 200)
        return float(alphas[np.argmin([self._mean_correlation(alpha) for alpha in alphas])])

    def _negative_root(self, target: float) -> float:
        if target <= self._mean_correlation(self._most_negative):
            return self._most_negative
        return brentq(lambda a: self._mean_correlation(a) - target, self._most_negative, 0)

    def level(self, dependence: Array) -> Array:
        return log_ratio(dependence, 2)

    def term_products(self, chunk: Panel, left: Array, right: Array) -> Array:
        assert chunk.structure_index is not None
        paired, bins = chunk.structure_index[1:] > 0, np.maximum(chunk.structure_index[1:] - 1, 0)
        now, before = right[:, 1:], right[:, :-1]
        if self.sequential:
            masked = left[:, 1:] * paired
            sides = [(masked, now), (masked, before)]
        else:
            sides = [
                (combine(left[:, 1:], left[:, :-1]) * paired, combine(now, before))
                for combine in (np.add, np.subtract)
            ]
        return np.concatenate([binned_products(*pair, bins, len(self.gaps)) for pair in sides])

    def coefficients(self, dependence: Array) -> tuple[Array, Array]:
        rho = dependence[:, None] ** self.powers
        if self.sequential:
            bands = [rho**2 / (1 - rho**2), -rho / (1 - rho**2)]
        else:
            bands = [-rho / (2 + 2 * rho), rho / (2 - 2 * rho)]
        return np.ones(len(rho)), np.hstack(bands)

    def weigh(self, chunk: Panel, dependence: Array, values: Array) -> Array:
        if self._full is not None:
            return self._full.weigh(chunk, dependence, values, self.sequential)
        assert chunk.structure_index is not None
        structure_index = chunk.structure_index[1:]
        if len(self.gaps) < len(structure_index):
            rho = np.append(0, dependence**self.powers)[structure_index]
        else:
            rho = dependence ** self.powers[structure_index - 1] * (structure_index > 0)
        decorrelated = values.copy()
        decorrelated[:, 1:] -= rho * values[:, :-1]
        decorrelated[:, 1:] /= 1 - rho**2
        if not self.sequential:
            decorrelated[:, :-1] -= rho * decorrelated[:, 1:]
        return decorrelated

    def diagonal(self, chunk: Panel, dependence: Array) -> Array:
        if self._full is not None:
            return super().diagonal(chunk, dependence)
        odd = np.arange(chunk.n_rows) % 2  # W links neighbours only, so two impulses suffice
        return self.weigh(chunk, dependence, np.array([1.0 - odd, odd]))[odd, np.arange(len(odd))]

    def at_median_gap(self, dependence: Array) -> tuple[float, float]:
        """That gap and its correlation, which per unit of time can be too small for a float."""
        return float(self.median), float(np.asarray(dependence).item() ** (self.median / self.unit))

    def dep_params(self, dependence: Array) -> float:
        return float(np.sign(dependence) * np.abs(dependence) ** (1 / self.unit))
