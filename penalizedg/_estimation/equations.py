"""The estimating equations for the candidates alone, with the other terms profiled out."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._cohort import Cohort, residual_vectors
from .._common import Array
from .._linalg import apply_matrices
from .._working.base import Working

_MEMORY = 20_000_000


class Profile(NamedTuple):
    """Stacked systems. At candidates t the scaled score is ``(target - slope @ t) / scale``.

    The other coefficients are then ``others @ (-t, 1)``.
    """

    slope: Array
    target: Array
    others: Array
    repaired: Array

    def take(self, which: Array) -> Profile:
        return Profile(*(field[which] for field in self))


class Equations:
    """The equations for `free` and `candidates`; any other coefficient is held at zero.

    The penalty acts on each candidate's stored coefficient times its entry of `units`.
    """

    def __init__(
        self, cohort: Cohort, working: Working, free: Array, candidates: Array, units: Array
    ) -> None:
        self.cohort, self.working = cohort, working
        self.free, self.candidates, self.units = free, candidates, units
        self._order = np.concatenate([free, candidates, [cohort.layout.n_params]])
        self._root = np.linalg.cholesky(cohort.variance[:-1, :-1])
        self._anchors = np.empty((0, cohort.layout.n_params))
        self._known: list[Profile] = []
        self.met_repair = False
        self.first = self._profile(cohort.initial[None])

    def distances(self, differences: Array) -> Array:
        """The mean squared change of the fitted values."""
        return np.sum((differences @ self._root) ** 2, axis=-1)

    def penalized(self, params: Array) -> Array:
        return params[..., self.candidates] * self.units

    def complete(self, profile: Profile, penalized: Array) -> Array:
        """All coefficients, given the candidates' on the penalty's scale."""
        params = np.zeros((len(penalized), self.cohort.layout.n_params))
        own = params[:, self.candidates] = penalized / self.units
        params[:, self.free] = apply_matrices(profile.others, residual_vectors(own))
        return params

    def exact(self, params: Array) -> Profile:
        """The systems with the structure estimated at each row of `params`.

        A profile of length one stands for every row.
        """
        return self.first if self.working.constant else self._profile(params)

    def nearby(self, params: Array, slack: float) -> Profile:
        """As `exact`, but a costly structure may be estimated at close coefficients instead.

        Close means within `slack` times their distance from the initial estimate.
        """
        if not self.working.costly:
            return self.exact(params)
        if len(self._known) * self.cohort.plain.size > _MEMORY or not self._known:
            self._anchors, self._known = np.zeros((1, len(self._root))), [self.first]
        points, which, fresh = (params - self.cohort.initial) @ self._root, [], []
        for row, point in enumerate(points):
            apart = np.sum((self._anchors - point) ** 2, axis=1)
            which.append(int(apart.argmin()))
            if apart.min() > slack**2 * (point @ point):
                which[-1], self._anchors = len(apart), np.vstack([self._anchors, point])
                fresh.append(row)
        if fresh:
            made = self._profile(params[fresh])
            self._known += [made.take(np.array([k])) for k in range(len(fresh))]
        return Profile(*map(np.concatenate, zip(*(self._known[k] for k in which), strict=True)))

    def _profile(self, params: Array) -> Profile:
        products, _, repaired = self.working.systems(params, self.cohort.scales(params))
        self.met_repair |= bool(repaired.any())
        if len(self._order) != products.shape[2] or np.any(np.diff(self._order) < 0):
            products = products[:, self._order[:-1, None], self._order]
        split = len(self.free)
        others = np.linalg.solve(products[:, :split, :split], products[:, :split, split:])
        reduced = products[:, split:, split:] - products[:, split:, :split] @ others
        reduced /= np.outer(self.cohort.n_subjects * self.units, np.append(self.units, 1))
        return Profile(reduced[..., :-1], reduced[..., -1], others, repaired)
