"""The profiled systems as a polynomial in the one number that fixes the working correlation.

    P(z) = sum_k C_k w_k(z),    w_k(z) = (z - z_0) ... (z - z_{k-1})

This is Newton's form, with C_k the divided differences of systems profiled at the nodes z_k. A
node is added where the error is estimated to be largest, so about ten serve a whole path.
"""

import numpy as np

from ..._correlation.base import Levels
from ..._utils.checks import Array
from .profiled import ProfiledEquations
from .stacks import Blend, Profile

_MARGIN = 1e-3  # the error allowed in a system that gives a root, as a share of the solver's tol
_LOOSE = 1e-5  # and in one that gives an MM step, where it is below the linear solve's own
_CONFIRMED = 100  # times the allowed error, which is only estimated; still a tenth of tol
_SMALL = 10_000  # terms with so few entries cost less to use than to trim
_MAX_NODES = 20  # twice the usual need
_MAX_GROWTH = 20  # per term; smooth systems have below 1, and noise in them gives hundreds


class Rough(Exception):
    """The systems are not a smooth function of the level, so no short polynomial gives them."""


class Curve:
    """Stands in for the `exact` and `nearby` of `equations`, or raises `Rough`."""

    costly = False

    def __init__(self, equations: ProfiledEquations, tol: float) -> None:
        self._equations, self._accuracy, self._terms = equations, _MARGIN * tol, equations.first
        self._norms = [np.linalg.norm(field) + 1e-300 for field in equations.first[:-1]]
        self._nodes, self._sizes = np.empty(0), np.ones(1)
        self.usable = len(equations.candidates) > 0

    @property
    def started(self) -> bool:
        return len(self._nodes) > 0

    def exact(self, params: Array) -> Blend:
        weights, _, repaired = self._cover(params, self._accuracy)
        return Blend(self._terms, weights, repaired)

    def nearby(self, params: Array, slack: float) -> Blend:
        """Only the leading terms. They are far closer than any `slack` asks."""
        weights, errors, repaired = self._cover(params, _LOOSE)
        if self._terms.derivative.size <= _SMALL:
            return Blend(self._terms, weights, repaired)
        tails = np.cumsum((np.abs(weights) * self._sizes)[:, ::-1], axis=1).max(axis=0)
        count = max(1, np.count_nonzero(tails + errors.max() > _LOOSE))
        terms = Profile(*(field[:count] for field in self._terms))
        return Blend(terms, weights[:, :count], repaired)

    def confirm(self, roots: Array) -> None:
        """If the level was a guess, check the curve against the structure itself at each root."""
        if not self._equations.working.guessed:
            return
        # Weights that reach the same root differ by rounding, far below 9 decimals.
        for row in np.unique(roots.round(9), axis=0, return_index=True)[1]:
            blend = self.exact(roots[[row]])
            gap = self._gap(roots[row], blend.weights[0], blend.repaired[0])
            if not self._size(gap) <= _CONFIRMED * self._accuracy:
                raise Rough

    def _levels(self, params: Array) -> Levels:
        equations = self._equations
        if equations.working.constant:
            return Levels(np.zeros(len(params)), np.repeat(equations.first.repaired, len(params)))
        levels = equations.working.levels(params)
        if levels is None or not np.isfinite(levels.values).all():
            raise Rough
        equations.met_repair |= bool(levels.repaired.any())
        return levels

    def _cover(self, params: Array, accuracy: float) -> tuple[Array, Array, Array]:
        """Add nodes until no row's error is above `accuracy`. Gives w, the errors and the flags."""
        if not self.started:
            self._nodes = self._levels(self._equations.products.initial[None]).values
        values, repaired = self._levels(params)
        while True:
            products = np.ones((len(values), len(self._nodes) + 1))
            np.cumprod(values[:, None] - self._nodes, axis=1, out=products[:, 1:])
            errors = np.abs(products[:, -1]) * self._next_size()
            worst = int(errors.argmax())
            if errors[worst] <= accuracy:
                return products[:, :-1], errors, repaired
            gap = self._gap(params[worst], products[worst, :-1], repaired[worst])
            self._extend(values[worst], [field / products[worst, -1] for field in gap])

    def _growth(self) -> float:
        """The factor by which the terms have grown, on average; taken to be at least 1."""
        return max(1.0, self._sizes[-1] ** (1 / max(len(self._sizes) - 1, 1)))

    def _next_size(self) -> float:
        """The next term's likely size, from the last two, as one alone may vanish by chance."""
        growth = self._growth()
        return growth * max(self._sizes[-1], growth * self._sizes[-2:][0])

    def _gap(self, params: Array, weights: Array, repaired: bool) -> list[Array]:
        """The system at `params` less the polynomial's."""
        true = self._equations.exact(params[None])
        if true.repaired[0] != repaired:
            raise Rough
        pairs = zip(true[:-1], self._terms[:-1], strict=True)
        return [field - np.tensordot(weights, terms, 1) for field, terms in pairs]

    def _size(self, fields: list[Array]) -> float:
        """The largest norm of a system's parts, each relative to the first system's."""
        return float(np.max(np.divide([np.linalg.norm(field) for field in fields], self._norms)))

    def _extend(self, node: float, term: list[Array]) -> None:
        self._nodes = np.append(self._nodes, node)
        self._sizes = np.append(self._sizes, self._size(term))
        growing = len(self._nodes) > 2 and self._growth() > _MAX_GROWTH
        if len(self._nodes) > _MAX_NODES or growing or not np.isfinite(self._sizes[-1]):
            raise Rough
        pairs = zip(self._terms, [*term, np.zeros(1, dtype=bool)], strict=True)
        self._terms = Profile(*map(np.concatenate, pairs))
