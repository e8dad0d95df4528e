"""Judge whole terms by the evidence of the full model, and search for those that pay their price.

With psi the candidates' estimate and C its covariance, a model that drops the set D scores

    psi_D' C_DD^-1 psi_D + the price of each term kept.

The first part equals a constant less b_S' P_SS^-1 b_S over the kept set S, with P = C^-1 and
b = P psi. So the search is a subset regression with the cross-products P and b.
"""

from collections.abc import Iterable

import numpy as np
from scipy import special

from .._utils.checks import Array

Model = frozenset[int]


class TermSearch:
    """`members` has each term's places in `estimate`, and `factors` the factors that it multiplies.

    `subjects` has each term's effective number of subjects: its statistic over its degrees of
    freedom is taken as F with that many in the denominator. A term is kept only with the terms
    that it contains, as otherwise its meaning would depend on their origin or reference level.
    """

    def __init__(
        self,
        estimate: Array,
        covariance: Array,
        members: list[Array],
        factors: list[frozenset[str]],
        subjects: Array,
    ) -> None:
        errors = np.sqrt(np.diag(covariance))
        self._precision = np.linalg.inv(covariance / np.outer(errors, errors))
        self._pull = self._precision @ (estimate / errors)
        self._members, self._subjects = members, subjects
        self.df = np.array([len(own) for own in members], dtype=int)
        self._parents = {
            term: within
            for term, own in enumerate(factors)
            if len(own) > 1
            and (within := frozenset(k for k, other in enumerate(factors) if other < own))
        }

    def _places(self, model: Model) -> Array:
        return np.concatenate([np.empty(0, dtype=int), *(self._members[k] for k in sorted(model))])

    def _explained(self, model: Model) -> float:
        kept = self._places(model)
        pull = self._pull[kept]
        return pull @ np.linalg.solve(self._precision[np.ix_(kept, kept)], pull)

    def with_parents(self, terms: Iterable[int]) -> Model:
        return frozenset(terms).union(*(self._parents.get(term, ()) for term in terms))

    def _children(self, term: int) -> Model:
        return frozenset(child for child, parents in self._parents.items() if term in parents)

    def _flips(self, model: Model) -> Array:
        """For each term, how much the explained part changes if it alone enters or leaves."""
        kept = self._places(model)
        inverse = np.linalg.inv(self._precision[np.ix_(kept, kept)])
        linked, fitted = self._precision[:, kept], inverse @ self._pull[kept]
        through = linked @ inverse
        values = self._pull - linked @ fitted
        variances = np.diag(self._precision) - (through * linked).sum(axis=1)
        values[kept], variances[kept] = fitted, np.diag(inverse)
        flips = (values**2 / variances)[[own[0] for own in self._members]]
        for term in np.flatnonzero(self.df > 1):
            own = self._members[term]
            if term in model:
                block = inverse[np.ix_(*[np.flatnonzero(np.isin(kept, own))] * 2)]
            else:
                block = self._precision[np.ix_(own, own)] - through[own] @ linked[own].T
            flips[term] = values[own] @ np.linalg.solve(block, values[own])
        return flips

    def statistics(self, model: Model) -> Array:
        """Each term's Wald statistic, given its parents and the model's terms that lack it."""
        statistics = self._flips(model)
        for term in set(self._parents).union(*self._parents.values()):
            given = (model | self._parents.get(term, frozenset())) - self._children(term) - {term}
            statistics[term] = self._explained(given | {term}) - self._explained(given)
        return np.maximum(statistics, 0)

    def pvalues(self, statistics: Array) -> Array:
        return special.fdtrc(self.df, self._subjects, statistics / self.df)

    def prices(self, level: float) -> Array:
        """The statistic at which each term's p-value is `level`."""
        share = special.betaincinv(self._subjects / 2, self.df / 2, level)
        return self._subjects * (1 - share) / share

    def best(self, always: Model, level: float) -> Model:
        """Descend from the least model and from the terms that stand out in the full one.

        The second start finds correlated modifiers whose effects hide each other.
        """
        prices, always = self.prices(level), self.with_parents(always)
        clear = self.statistics(frozenset(range(len(prices)))) > prices
        starts = dict.fromkeys([always, always | self.with_parents(np.flatnonzero(clear).tolist())])
        found = [self._descend(start, always, prices) for start in starts]
        return max(found, key=lambda model: self._gain(model, prices))

    def _gain(self, model: Model, prices: Array) -> float:
        return self._explained(model) - prices[list(model)].sum()

    def _descend(self, model: Model, always: Model, prices: Array) -> Model:
        """Make the move that gains most until none gains. A term moves with its relatives."""
        related = set(self._parents).union(*self._parents.values())
        while len(prices):
            gains = self._flips(model) - prices
            gains[list(model)] *= -1
            now = self._gain(model, prices)
            for term in related:
                gains[term] = self._gain(self._moved(model, term), prices) - now
            gains[list(always)] = 0
            after = self._moved(model, int(gains.argmax())) | always
            if not self._gain(after, prices) > now:
                break
            model = after
        return model

    def _moved(self, model: Model, term: int) -> Model:
        if term in model:
            return model - {term} - self._children(term)
        return model | self.with_parents([term])
