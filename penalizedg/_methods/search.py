"""Judge whole terms by the evidence of the full model, and search for those that pass.

With psi the candidates' estimate and C its covariance, a model that drops the set D scores

    psi_D' C_DD^-1 psi_D + the threshold of each term kept.

The first part equals a constant less b_S' P_SS^-1 b_S over the kept set S, with P = C^-1 and
b = P psi. So the search is a subset regression with the cross-products P and b.
"""

from collections.abc import Iterable

import numpy as np
from scipy import special

from .._utils.checks import Array
from .._utils.linalg import invert, solve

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
        self._scores, self._correlation = estimate / errors, covariance / np.outer(errors, errors)
        self._precision = invert(self._correlation)
        self._pull = self._precision @ self._scores
        self._members, self._subjects = members, subjects
        self.df = np.array([len(term_parts) for term_parts in members], dtype=int)
        self._parents = {
            term: within
            for term, term_parts in enumerate(factors)
            if len(term_parts) > 1
            and (within := frozenset(k for k, other in enumerate(factors) if other < term_parts))
        }

    def _places(self, model: Model) -> Array:
        return np.concatenate([np.empty(0, dtype=int), *(self._members[k] for k in sorted(model))])

    def _explained(self, model: Model) -> float:
        kept = self._places(model)
        pull = self._pull[kept]
        return pull @ solve(self._precision[np.ix_(kept, kept)], pull)

    def with_parents(self, terms: Iterable[int]) -> Model:
        return frozenset(terms).union(*(self._parents.get(term, ()) for term in terms))

    def children(self, term: int) -> Model:
        return frozenset(child for child, parents in self._parents.items() if term in parents)

    def _flips(self, model: Model) -> Array:
        """For each term, how much the explained part changes if it alone enters or leaves."""
        kept = self._places(model)
        inverse = invert(self._precision[np.ix_(kept, kept)])
        linked, fitted = self._precision[:, kept], inverse @ self._pull[kept]
        through = linked @ inverse
        values = self._pull - linked @ fitted
        variances = np.diag(self._precision) - (through * linked).sum(axis=1)
        values[kept], variances[kept] = fitted, np.diag(inverse)
        flips = (values**2 / variances)[[places[0] for places in self._members]]
        for term in np.flatnonzero(self.df > 1):
            places = self._members[term]
            if term in model:
                block = inverse[np.ix_(*[np.flatnonzero(np.isin(kept, places))] * 2)]
            else:
                block = self._precision[np.ix_(places, places)] - through[places] @ linked[places].T
            flips[term] = values[places] @ solve(block, values[places])
        return flips

    def statistics(self, model: Model) -> Array:
        """Each term's Wald statistic, given its parents and the model's terms that lack it."""
        statistics = self._flips(model)
        for term in set(self._parents).union(*self._parents.values()):
            given = (model | self._parents.get(term, frozenset())) - self.children(term) - {term}
            statistics[term] = self._explained(given | {term}) - self._explained(given)
        return np.maximum(statistics, 0)

    def pvalues(self, statistics: Array) -> Array:
        return special.fdtrc(self.df, self._subjects, statistics / self.df)

    def thresholds(self, level: float | Array) -> Array:
        """The statistic at which each term's p-value is `level`."""
        share = special.betaincinv(self._subjects / 2, self.df / 2, level)
        return self._subjects * (1 - share) / np.maximum(share, 1e-200)

    def best(self, always: Model, level: float | Array) -> Model:
        """Descend from the least model and from the terms that stand out in the full one.

        The second start finds correlated modifiers whose effects hide each other. A term whose
        `level` is 0 is never kept.
        """
        thresholds, always = self.thresholds(level), self.with_parents(always)
        clear = self.statistics(frozenset(range(len(thresholds)))) > thresholds
        starts = dict.fromkeys([always, always | self.with_parents(np.flatnonzero(clear).tolist())])
        found = [self._descend(start, always, thresholds) for start in starts]
        return max(found, key=lambda model: self._gain(model, thresholds))

    def rivals(self, term: int, model: Model, threshold: float) -> list[int] | None:
        """The unselected terms that must leave the full model for `term` to pass its threshold.

        Each time the one goes that raises its statistic most. None if it never passes. Holding
        a set D at 0 turns the estimate b into b - C_.D C_DD^-1 b_D, and likewise its covariance.
        """
        places, found = self._members[term], list[int]()
        state = np.column_stack([self._correlation, self._scores])
        state = _given_zero(state, self._places(self.children(term)), slice(None))
        others = sorted(
            set(range(len(self.df))) - model - self.children(term) - self.with_parents([term])
        )

        def statistic(rows: Array) -> float:
            return float(rows[:, -1] @ solve(rows[:, places], rows[:, -1]))

        while statistic(state[places]) < threshold:
            if not others:
                return None
            raised = [statistic(_given_zero(state, self._members[k], places)) for k in others]
            found.append(others.pop(int(np.argmax(raised))))
            state = _given_zero(state, self._members[found[-1]], slice(None))
        return found

    def _gain(self, model: Model, thresholds: Array) -> float:
        return self._explained(model) - thresholds[list(model)].sum()

    def _descend(self, model: Model, always: Model, thresholds: Array) -> Model:
        """Make the move that gains most until none gains. A term moves with its relatives."""
        related = set(self._parents).union(*self._parents.values())
        while len(thresholds):
            gains = self._flips(model) - thresholds
            gains[list(model)] *= -1
            now = self._gain(model, thresholds)
            for term in related:
                gains[term] = self._gain(self._moved(model, term), thresholds) - now
            gains[list(always)] = 0
            after = self._moved(model, int(gains.argmax())) | always
            if not self._gain(after, thresholds) > now:
                break
            model = after
        return model

    def _moved(self, model: Model, term: int) -> Model:
        if term in model:
            return model - {term} - self.children(term)
        return model | self.with_parents([term])


def _given_zero(state: Array, zeroed: Array, rows: Array | slice) -> Array:
    """These `rows` of [C, b], given that the coefficients `zeroed` are 0."""
    return state[rows] - state[rows][:, zeroed] @ solve(
        state[np.ix_(zeroed, zeroed)], state[zeroed]
    )
