"""What the full model says about each candidate term."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._data.formula.columns import Column
from .._learning.shapes import family
from .._snmm.coefficients import Coefficients
from .._stage.sandwich import Sandwich
from .._utils.checks import Array
from .._utils.errors import EstimationError
from .._utils.linalg import cholesky, gram, invert, row_dots, solve
from .._utils.partitions import Partitions
from .search import Model, TermSearch

STRONG = 0.01  # a dropped term is worth a warning below this adjusted p-value
_WORTH_A_LOOK = 0.05  # the quick screen's level, which leaves room for its roughness
_MOST_NOISE = 0.5  # in `_calibration`, whose factor is then 4; it would be infinite at 1


@dataclass(frozen=True, eq=False)
class ModificationTest:
    """A test that the effect of treatment is the same for everyone.

    Attributes
    ----------
    statistic : float
        The chi-square statistic of the candidate term with the most evidence, with no other kept.
    pvalue : float
        After ``fit_adaptive``, that of this statistic and of the evidence of all terms together.
        After ``fit``, that of this statistic, adjusted for the number of candidate terms.
    term : str
        That term.
    """

    statistic: float
    pvalue: float
    term: str

    def __repr__(self) -> str:
        return (
            f"Modification test: largest statistic {self.statistic:.2f} ({self.term}), "
            f"p = {self.pvalue:.3g}"
        )


@dataclass(frozen=True, eq=False)
class TermEvidence:
    """One entry per candidate term, judged given the other selected ones.

    A selected term is `confirmed` if it passes with every other candidate in the model, and
    otherwise has the `rivals` that keep it from passing. Both are None if that was not tested.
    `test` is that of the best term alone, and `screened` has the shapes that were searched.
    """

    terms: list[str]
    df: Array
    statistic: Array
    pvalue: Array
    adjusted_pvalue: Array
    selected: Array
    test: ModificationTest | None
    confirmed: Array | None = None
    rivals: list[tuple[str, ...]] | None = None
    screened: tuple[Column, ...] = ()

    def frame(self) -> pd.DataFrame:
        columns = ("df", "statistic", "pvalue", "adjusted_pvalue", "selected")
        index = pd.Index(self.terms, name="term")
        frame = pd.DataFrame({name: getattr(self, name) for name in columns}, index, copy=True)
        return frame.assign(
            confirmed=pd.NA if self.confirmed is None else self.confirmed.copy(),
            rivals=pd.Series(self.rivals or [()] * len(index), index, object),
        )

    def among(self, terms: set[str]) -> "TermEvidence":
        """That of these terms and of their rivals."""
        assert self.confirmed is not None and self.rivals is not None
        wanted = np.flatnonzero(np.isin(self.terms, list(terms.union(*self.rivals))))
        fields = ("df", "statistic", "pvalue", "adjusted_pvalue", "selected", "confirmed")
        lists: dict[str, Any] = {
            "terms": [self.terms[k] for k in wanted],
            "rivals": [self.rivals[k] for k in wanted],
        }
        return replace(self, **lists, **{name: getattr(self, name)[wanted] for name in fields})

    def missed(self, level: float = STRONG) -> list[str]:
        """The dropped terms whose adjusted p-value is below `level`, the strongest first."""
        missed = np.flatnonzero(~self.selected & (self.adjusted_pvalue < level))
        return [self.terms[k] for k in missed[np.argsort(self.pvalue[missed])]]


class Candidates:
    """The candidate terms with their estimates in the full model, and the search among them.

    `shares` divides the error rate, as `shares_of` does.
    """

    def __init__(
        self,
        table: Coefficients,
        params: Array,
        covariance: Array,
        subjects: Array,
        shares: dict[str, float],
    ) -> None:
        self.params, self.covariance = params, covariance
        self.subjects, self.shares = subjects, shares
        self._table, self._members = table, table.by_term(table.modifiers)
        members = list(self._members.values())
        firsts = [
            table.design.columns[table.columns[table.modifiers[places[0]]]] for places in members
        ]
        # A curve contains its linear term, as a product does its two.
        factors = [
            frozenset([*c.codes, c.term] if family(c) == "curve" else c.codes) for c in firsts
        ]
        self._search = TermSearch(params[table.modifiers], covariance, members, factors, subjects)
        self._is_linear = np.array([family(c) == "linear" for c in firsts], dtype=bool)
        self._shares = np.array([shares.get(family(c), 0.0) for c in firsts])

    def _terms_with(self, positions: Array) -> Model:
        touched = np.isin(self._table.modifiers, positions)
        return frozenset(
            k for k, places in enumerate(self._members.values()) if touched[places].any()
        )

    def _levels(self, always: Array) -> Array:
        """Each term's share of the error rate. The linear terms in the search share equally."""
        searched = self._is_linear.sum() - len(self._search.with_parents(self._terms_with(always)))
        return self._shares / np.where(self._is_linear, max(searched, 1), 1)

    def search(self, always: Array, error_rate: float) -> Array:
        """The positions to keep. Shapes are chosen first, beside every linear term."""
        levels, model = error_rate * self._levels(always), self._terms_with(always)
        if not self._is_linear.all():
            linear = frozenset(np.flatnonzero(self._is_linear).tolist())
            model |= self._search.best(linear, levels) - linear
            levels[[k not in model and k not in linear for k in range(len(levels))]] = 0
        model, members = self._search.best(model, levels), list(self._members.values())
        return np.unique(np.hstack([always, *(self._table.modifiers[members[k]] for k in model)]))

    def evidence(self, always: Array, kept: Array, error_rate: float) -> TermEvidence:
        """The `tests`, and whether each selected term can be told from its neighbours."""
        search, terms, model = self._search, list(self._members), self._terms_with(kept)
        thresholds = search.thresholds(error_rate * self._levels(always))
        found = {term: search.rivals(term, model, thresholds[term]) for term in model}
        confirmed, rivals = np.zeros(len(terms), dtype=bool), [tuple[str, ...]()] * len(terms)
        for term in model:
            # A linear term that is kept for its curve or product is judged together with it.
            method = [found[k] for k in (term, *sorted(search.children(term) & model))]
            if passing := [each for each in method if each is not None]:
                rivals[term] = tuple(terms[k] for k in min(passing, key=len))
                confirmed[term] = not rivals[term]
        return replace(self.tests(always, kept), confirmed=confirmed, rivals=rivals)

    def tests(self, always: Array, kept: Array) -> TermEvidence:
        search, terms, model = self._search, list(self._members), self._terms_with(kept)
        statistics, alone, test = search.statistics(model), search.statistics(frozenset()), None
        if not self._is_linear.all():
            linear = frozenset(np.flatnonzero(self._is_linear).tolist())
            statistics = np.where(self._is_linear, statistics, search.statistics(model | linear))
        pvalues = search.pvalues(statistics)
        if terms:
            least = search.pvalues(alone) / self._levels(np.empty(0, dtype=int))
            best = int(np.lexsort((-alone, least))[0])
            test = ModificationTest(float(alone[best]), float(min(least[best], 1)), terms[best])
        adjusted = np.minimum(pvalues / self._levels(always), 1)
        selected = np.isin(range(len(terms)), list(model))
        return TermEvidence(terms, search.df, statistics, pvalues, adjusted, selected, test)


def trusted_share(count: int, n_subjects: int) -> float:
    """The t of `shrunk`."""
    return max(1 - count / n_subjects, 0) ** 2


def with_variances(shape: Array, covariance: Array) -> Array:
    """The correlations of `shape` with the variances of `covariance`."""
    ratios = np.sqrt(np.diag(covariance) / np.diag(shape))
    return shape * np.outer(ratios, ratios)


def shrunk(covariance: Array, shape: Array, n_subjects: int) -> Array:
    """t C + (1 - t) k S, with t = (1 - m/n)^2 and k = trace(S^-1 C) / m.

    A sandwich C of m terms from n subjects is nearly singular once m is a fair share of n, and
    its inverse then finds evidence in noise: a term's statistic grows by about 1 / t. So only
    that share of it is kept, and the rest gives way to a smooth `shape` S of the same size.
    """
    count = max(len(covariance), 1)
    trust = trusted_share(count, n_subjects)
    size = np.trace(solve(shape, covariance)) / count
    return trust * covariance + (1 - trust) * size * shape


def _pseudoinverse(block: Array) -> Array:
    """Most terms have one column, and a decomposition for each adds up in a wide model."""
    return 1 / block if block.size == 1 and block.all() else np.linalg.pinv(block, hermitian=True)


def _squared_distances(influences: Array, rows: list[Array], inverses: list[Array]) -> Array:
    """The sum over subjects of d^2: for each term's d = c' C^-1 c, and last for their total."""
    distances = np.zeros((len(rows) + 1, influences.shape[1]))
    for k, (places, inverse) in enumerate(zip(rows, inverses, strict=True)):
        distances[k] = np.sum(influences[places] * (inverse @ influences[places]), axis=0)
    distances[-1] = distances.sum(axis=0)
    return row_dots(distances, distances)


def _subjects_in_common(squares: Array, df: Array) -> float:
    """How many subjects the covariances between terms rest on, from `_squared_distances`.

    Over pairs of terms, that is sum q q' / sum d d'. It is n for independent normal influences,
    and far less if the same few subjects carry every term, as under a skewed dose.
    """
    shared = squares[-1] - squares[:-1].sum()
    return float((df.sum() ** 2 - df @ df) / shared) if shared > 0 else np.inf


def subjects_in_effect(
    influences: Partitions[Array], rows: list[Array], covariance: Array
) -> tuple[Array, float]:
    """How many each term rests on, and all in common. `rows` has each term's among the influences.

    A term of q coefficients rests on q (q + 2) / sum (c' C^-1 c)^2 subjects. That is n if the
    influences c are normal, and far less if a few subjects carry the term.
    """
    inverses = [_pseudoinverse(covariance[places[:, None], places]) for places in rows]
    df = np.array([len(places) for places in rows])
    squares = influences.total(_squared_distances, rows, inverses)
    return df * (df + 2) / squares[:-1], _subjects_in_common(squares, df)


def _calibration(
    left_out: Array, robust: Array, shape: Array, n_subjects: int, in_effect: float
) -> float:
    """The factor (1 - t^2 (m - 1) / k)^-2 r^-1/4 on the covariance of m candidates.

    A term is judged with the other m - 1 held at 0, through covariances that are themselves noisy.
    As with Hotelling's statistic, that inflates it by the first part. Against that, leaving
    subjects out overstates the covariance, which is then r times the plain sandwich. The power
    -1/4 is not derived. It was tuned on simulations like the manual's designs with no modifier
    and with 20 to 100 candidates, for false selections near the error rate. The noise is that
    of k subjects: n, or the number `in_effect` if that is less.
    """
    if not (count := len(left_out)):
        return 1.0
    noise = trusted_share(count, n_subjects) ** 2 * (count - 1) / min(n_subjects, in_effect)
    noise = min(noise, _MOST_NOISE)
    ratio = np.trace(solve(shape, left_out)) / np.trace(solve(shape, robust))
    return float((1 - noise) ** -2 * max(ratio, 1) ** -0.25)


def candidates_of(
    sandwich: Sandwich,
    params: Array,
    influences: Partitions[Array],
    shares: dict[str, float],
    usual_tails: float,
) -> Candidates:
    """From the full model's sandwich and its subjects' leave-one-out `influences` on the blip.

    After shrinking, only the share t of a term's variance is as noisy as its `subjects_in_effect`
    say, so their count is divided by t. `usual_tails` is as in `Method`.

    The smooth shape knows nothing of clusters, and would understate the variance of a cluster's
    own covariate many times over. So with clusters only the correlations are shrunk. Nor
    is r used then: leaving out one of a few clusters can blow up one term's variance, and so r.
    """
    table, products = sandwich.equation.coefficients, sandwich.working.products
    within_blip = np.searchsorted(table.blip, table.modifiers)
    covariance = influences.total(gram)
    rows = [within_blip[places] for places in table.by_term(table.modifiers).values()]
    subjects, in_common = subjects_in_effect(influences, rows, covariance)
    shape = sandwich.homoskedastic()[np.ix_(table.modifiers, table.modifiers)]
    covariance = covariance[np.ix_(within_blip, within_blip)]
    robust = sandwich.covariance("robust")[np.ix_(table.modifiers, table.modifiers)]
    n_units = products.n_units
    if products.is_clustered:
        shape, subjects = with_variances(shape, covariance), np.clip(subjects, 1, n_units - 1)
        robust = covariance
    else:
        subjects = np.clip(subjects, 1, n_units) / trusted_share(len(covariance), n_units)
    factor = _calibration(covariance, robust, shape, n_units, usual_tails * in_common)
    covariance = factor * shrunk(covariance, shape, n_units)
    return Candidates(table, params, covariance, subjects, shares)


def may_have_missed(sandwich: Sandwich, always: Array, kept: Array) -> bool:
    """A quick screen for strong evidence, from the sums that a fit's own sandwich takes anyway.

    `sandwich` has all coefficients, at the selected fit. One Newton step from there stands in
    for the full model, and the inverse of the bread for its homoskedastic covariance.
    """
    table, n_subjects = sandwich.equation.coefficients, sandwich.working.products.n_units
    block, inverse = np.ix_(table.modifiers, table.modifiers), invert(sandwich.bread)
    covariance = shrunk(
        sandwich.covariance("robust")[block], (inverse + inverse.T)[block], n_subjects
    )
    try:
        cholesky(covariance)
    except EstimationError:
        return True
    subjects = np.full(len(set(table.terms[table.modifiers])), n_subjects)
    rough = Candidates(table, inverse @ sandwich.target, covariance, subjects, {"linear": 1})
    return bool(rough.tests(always, kept).missed(_WORTH_A_LOOK))
