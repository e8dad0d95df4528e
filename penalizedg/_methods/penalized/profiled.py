"""The estimating equations for the candidates alone, with the other terms profiled out."""

from functools import cached_property

import numpy as np

from ..._correlation.base import WorkingCorrelation
from ..._snmm.equation import residual_vectors
from ..._utils.checks import Array
from ..._utils.linalg import cholesky, solve
from .stacks import Profile, Stack

_MEMORY = 20_000_000  # the numbers that shared systems may hold, 160 MB


class ProfiledEquations:
    """The equations for `unpenalized` and `candidates`; any other coefficient is held at zero.

    The penalty acts on each candidate's stored coefficient times its entry of `units`.
    """

    def __init__(
        self, working: WorkingCorrelation, unpenalized: Array, candidates: Array, units: Array
    ) -> None:
        self.products = products = working.products
        self.working, self.scales = working, products.residual_variance
        self.unpenalized, self.candidates, self.units = unpenalized, candidates, units
        self._order = np.concatenate([unpenalized, candidates, [len(products.coefficients)]])
        self._anchors = np.empty((0, len(products.coefficients)))
        self._known: list[Profile] = []
        self.costly, self.met_repair = working.costly, False
        self.first = self._profile(products.initial[None])

    @cached_property
    def _root(self) -> Array:
        return cholesky(self.products.variance[:-1, :-1])

    def distances(self, differences: Array) -> Array:
        """The mean squared change of the fitted values."""
        return np.sum((differences @ self._root) ** 2, axis=-1)

    def penalized(self, params: Array) -> Array:
        return params[..., self.candidates] * self.units

    def complete(self, profile: Stack, penalized: Array) -> Array:
        """All coefficients, given the candidates' on the penalty's scale."""
        params = np.zeros((len(penalized), len(self.products.coefficients)))
        stored = params[:, self.candidates] = penalized / self.units
        params[:, self.unpenalized] = profile.others_times(residual_vectors(stored))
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
        if len(self._known) * self.products.independence.size > _MEMORY or not self._known:
            self._anchors, self._known = np.zeros((1, len(self._root))), [self.first]
        points, which, fresh = (params - self.products.initial) @ self._root, [], []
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
        matrices, _, repaired = self.working.systems(params)
        self.met_repair |= bool(repaired.any())
        if len(self._order) != matrices.shape[2] or np.any(np.diff(self._order) < 0):
            matrices = matrices.take(self._order[:-1], axis=1).take(self._order, axis=2)
        split = len(self.unpenalized)
        others = solve(matrices[:, :split, :split], matrices[:, :split, split:])
        reduced = matrices[:, split:, split:] - matrices[:, split:, :split] @ others
        reduced /= np.outer(self.products.n_subjects * self.units, np.append(self.units, 1))
        return Profile(reduced[..., :-1], reduced[..., -1], others, repaired)
