"""Forward choice of terms for a regression, in the manner of MARS.

On offer is each atom, alone or times a linear or a chosen term, to a depth of three. For the
outcome, each of those is also on offer times the treatment. A term enters if the smaller of its
model-based and its clustered z^2 exceeds the threshold 2 log(4 M / (1 + k)^1.5). M is the number of
atoms or of products on offer, so chance seldom brings a first term in. k counts the terms so far: a
model that has needed many is likely to lack more, and what both models lack is bias.

A round ranks every offer roughly, by sums over bins, and then chooses exactly among the best.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from .._snmm.thin import HANDFUL
from .._utils.checks import Array
from .._utils.linalg import cholesky, gram, independent_columns, invert
from . import tuning
from .atoms import Atoms, Piece, Pieces
from .covariates import between_share
from .offers import SPANNED, Offers

_NEARLY_SPANNED = 1e-3  # SPANNED for the ranking, which is in single precision
_DECIMALS = 5  # of a z^2. Terms that span the same then tie, and rounding does not choose.


class Entry(NamedTuple):
    """A term, times the treatment's column `arm`; -1 is the term alone."""

    term: Pieces
    arm: int


class Forward:
    """The regression of `target` on the rows of `model`. Both are already times the rows' `roots`.

    With `treatment` and its `surprise` A - pi, terms of the candidates may enter times A. They
    are ranked times A - pi, which the term's own part in the outcome hardly moves.
    """

    def __init__(
        self,
        atoms: Atoms,
        model: Array,
        target: Array,
        roots: Array,
        treatment: Array | None = None,
        surprise: Array | None = None,
    ) -> None:
        self.atoms, self.panel, self.roots, self.target = atoms, atoms.panel, roots, target
        self.treatment = np.empty((0, len(roots))) if treatment is None else treatment
        self.factors = (
            np.vstack([self.treatment if surprise is None else surprise, np.ones(len(roots))])
            * roots
        )
        self.factors /= np.sqrt(np.mean(self.factors**2, axis=1, keepdims=True))
        self.multipliers = np.vstack([self.treatment, np.ones(len(roots))]) * roots
        squares = gram(model)
        usable = independent_columns(squares)
        root = cholesky(squares[np.ix_(usable, usable)])
        self.basis = solve_triangular(root, np.eye(len(root)), lower=True) @ model[usable]
        self.residuals, self.n_written = self._unexplained(target), len(root)
        self.n_rows = int(self.panel.counted_sizes.sum())
        self.entries: list[Entry] = []
        self._places: list[Array] = []  # each entry's column, on the basis that it completed

        self.linear: list[Pieces] = [(piece,) for piece in atoms.pieces[: len(atoms.covariates)]]
        self.is_candidate = np.array([each.is_candidate for each in atoms.covariates])
        self.between = np.array([each.between for each in atoms.covariates], np.float32)
        self.factor_between = [between_share(self.panel, each) for each in self.factors[:-1]] + [1]
        self._parents: dict[Pieces, Array] = {}
        self._norms: dict[Entry, Array] = {}
        self._pair_norms: dict[int, Array] = {}
        is_written = np.array([each.is_written for each in atoms.covariates], dtype=bool)
        for arm in range(-1, len(self.treatment)):  # an atom less its linear term, if F has that
            factor, of = self.factors[arm].astype(np.float32) ** 2, atoms.covariate_of
            whole, shared = atoms.binned.with_linear(factor)
            left = whole - is_written[of] * shared**2 / np.maximum(whole[of], 1e-30)
            self._norms[Entry((), arm)] = left * (atoms.is_distinct | ~is_written[of])

    def _unexplained(self, values: Array) -> Array:
        return values - (values @ self.basis.T) @ self.basis

    @property
    def _variance(self) -> float:
        return float(self.residuals @ self.residuals) / max(self.n_rows - len(self.basis), 1)

    def _threshold(self, depth: int) -> float:
        offers = np.count_nonzero(self.atoms.is_distinct) * (1 + len(self.treatment))
        if depth > 1:
            offers *= len(self.linear) + len(self.entries)
        return max(
            2 * np.log(tuning.RARITY * offers / (1 + len(self.entries)) ** 1.5),
            tuning.LEAST_THRESHOLD,
        )

    def grow(self) -> list[Entry]:
        floor = SPANNED**2 * (self.target @ self.target) / self.n_rows
        limit = min(tuning.MAX_TERMS, (self.n_rows - self.n_written) // 10)
        while self.linear and self._variance > floor and self._choose(self._shortlist(), limit):
            pass
        return self._pruned()

    def _parent(self, term: Pieces) -> Array:
        if term not in self._parents:
            values = self.atoms.product(term)
            self._parents[term] = (values / (np.sqrt(np.mean(values**2)) or 1)).astype(np.float32)
        return self._parents[term]

    def _best_linear(self, arm: int, factor: Array, weighted: Array) -> list[Pieces]:
        if len(self.linear) <= tuning.N_PARENTS:
            return self.linear
        linear = self.atoms.binned.linear
        if arm not in self._pair_norms:
            self._pair_norms[arm] = (linear * factor) ** 2 @ (linear**2).T + 1
        scores = ((linear * weighted) @ linear.T) ** 2 / self._pair_norms[arm]
        if arm >= 0:
            scores *= np.outer(self.is_candidate, self.is_candidate)
        best = np.argsort(-scores.max(axis=1), kind="stable")[: tuning.N_PARENTS]
        return [self.linear[k] for k in best]

    def _rough(self, arm: int) -> tuple[list[Pieces], Array]:
        """The parents, and about the z^2 of each times each atom, allowing for the clustering."""
        atoms, factor = self.atoms, self.factors[arm].astype(np.float32)
        weighted = factor * (self.residuals / np.sqrt(self._variance)).astype(np.float32)
        chosen = [entry.term for entry in self.entries if len(entry.term) < tuning.DEPTH]
        chosen += [(p,) for term in chosen if len(term) == 1 for p in atoms.both_ways(term[0])]
        parents = list(dict.fromkeys([(), *self._best_linear(arm, factor, weighted), *chosen]))
        if arm >= 0:
            parents = [p for p in parents if all(self.is_candidate[k.covariate] for k in p)]
        if new := [parent for parent in parents if Entry(parent, arm) not in self._norms]:
            weights = (np.array([self._parent(each) for each in new]) * factor) ** 2
            norms = atoms.binned.sums_of_squares(weights)
            self._norms.update(zip((Entry(each, arm) for each in new), norms, strict=True))
        scores = (
            atoms.binned.sums(np.array([self._parent(each) for each in parents]) * weighted) ** 2
        )
        norms = np.array([self._norms[Entry(each, arm)] for each in parents])
        scores /= np.where(norms > _NEARLY_SPANNED * self.n_rows, norms, np.inf)
        sizes = self.panel.counted_sizes
        excess = (sizes @ sizes / self.n_rows - 1) * between_share(self.panel, self.residuals)
        shares = [np.prod([self.between[piece.covariate] for piece in each]) for each in parents]
        scores /= 1 + excess * self.factor_between[arm] * np.outer(
            shares, self.between[atoms.covariate_of]
        )
        return parents, scores * self.is_candidate[atoms.covariate_of] if arm >= 0 else scores

    def _shortlist(self) -> list[Entry]:
        """The best atoms and the best products for each arm, so that no kind crowds out another."""
        offers = []
        for arm in range(-1, len(self.treatment)):
            parents, scores = self._rough(arm)
            offers += self._best(arm, parents[:1], scores[:1], tuning.N_SINGLES)
            offers += self._best(arm, parents[1:], scores[1:], tuning.N_PRODUCTS)
        return offers

    def _best(self, arm: int, parents: list[Pieces], scores: Array, count: int) -> list[Entry]:
        """With one cut for each parent, covariate and kind."""
        found: dict[tuple[object, ...], Entry] = {}
        # Projection can raise a rough score a few times over, but hardly more.
        hopeful = np.flatnonzero(scores.ravel() > tuning.LEAST_THRESHOLD / 2)
        for k in hopeful[np.argsort(-scores.ravel()[hopeful], kind="stable")].tolist():
            parent, piece = parents[k // scores.shape[1]], self.atoms.pieces[k % scores.shape[1]]
            key = tuple(sorted([*parent, piece if piece.kind == "line" else piece[:2]]))
            found.setdefault(key, Entry((*parent, piece), arm))
            if len(found) == count:
                break
        return list(found.values())

    def _passes(self, left: Array, score: float, threshold: float) -> bool:
        """`score` is first divided by the design effect. The clustered z^2 is a jackknife's."""
        unit, effect, inner = left / np.linalg.norm(left), 1.0, 1.0
        for level in dict.fromkeys([self.panel, self.panel.units]):
            outer = np.sum(level.subject_sums(unit) ** 2)
            effect, inner = effect + between_share(level, self.residuals) * (outer - inner), outer
        score /= max(effect, 1)
        sums, leverages = self.panel.units.subject_sums(np.array([unit * self.residuals, unit**2]))
        moves = (sums - sums.sum() * leverages) / np.maximum(1 - leverages, SPANNED)
        clustered = sums.sum() ** 2 / max(moves @ moves, 1e-300)
        least, least_clustered = tuning.LEAST_CARRIERS, threshold
        if score > tuning.OVERWHELMING * threshold:
            least, least_clustered = HANDFUL, min(tuning.LEAST_CLUSTERED, threshold)
        least = min(least, len(leverages) // tuning.LEAST_CARRIERS)
        is_spread = least * (leverages @ leverages) < 1
        return bool(score > threshold and clustered > least_clustered and is_spread)

    def needs(self, term: Array, threshold: float) -> bool:
        """Whether a column of any kind would pass this threshold."""
        left = self._unexplained(column := term * self.roots)
        if not left @ left > SPANNED * (column @ column):
            return False
        score = (left @ self.residuals) ** 2 / (left @ left) / self._variance
        return score > threshold and self._passes(left, score, threshold)

    def _offered(self, terms: Iterable[Array], arms: Array) -> Offers:
        """Each term times its arm's treatment. The blip's come last, with their own part in F."""
        columns = np.empty((len(arms), len(self.roots)))
        beside = np.empty((np.count_nonzero(arms >= 0), len(self.roots)))
        for k, (values, place) in enumerate(zip(terms, np.cumsum(arms >= 0) - 1, strict=True)):
            np.multiply(values, self.multipliers[arms[k]], out=columns[k])
            if arms[k] >= 0:
                np.multiply(values, self.roots, out=beside[place])
        return Offers(columns, beside, self.basis)

    def _scores(self, offers: Offers) -> Array:
        """The model-based z^2 of each."""
        return offers.gains(self.residuals) / self._variance

    def _choose(self, offers: list[Entry], limit: int) -> bool:
        """Add offers while one passes its threshold, and say whether any did."""
        if not offers:
            return False
        arms, lengths = np.array([(each.arm, len(each.term)) for each in offers]).T
        offered = self._offered((self.atoms.product(each.term) for each in offers), arms)
        is_open, first = np.ones(len(offers), dtype=bool), 0.0
        while len({entry.term for entry in self.entries}) < limit:
            scores = self._scores(offered) * is_open
            thresholds = np.where(lengths > 1, self._threshold(2), self._threshold(1))
            merits = scores - thresholds - tuning.PER_PIECE * lengths
            ranked = np.argsort(-merits.round(_DECIMALS), kind="stable")
            passing = (
                k
                for k in ranked
                if scores[k] > thresholds[k]
                and self._passes(self._unexplained(offered.apart(k)), scores[k], thresholds[k])
            )
            best = next(passing, None)
            if best is None or (gain := scores[best] * self._variance) < tuning.STALE * first:
                break
            before, is_open[best] = len(self.basis), False
            refined = self._refined(offers[best])
            self._enter(refined if self._holds(refined, thresholds[best]) else offers[best])
            if len(new := self.basis[before:]):
                first = first or gain
                offered.allow_for(new)
        return first > 0

    def _holds(self, entry: Entry, threshold: float) -> bool:
        """Whether it still passes: a cut may have moved to where a few subjects carry the term."""
        offered = self._offered([self.atoms.product(entry.term)], np.array([entry.arm]))
        return self._passes(
            self._unexplained(offered.apart(0)), self._scores(offered)[0], threshold
        )

    def _best_piece(self, others: Pieces, pieces: list[Piece], arm: int) -> int:
        """Which of the `pieces` does best in a product with the `others`."""
        if len(pieces) == 1:
            return 0
        factor = self.atoms.product(others)
        values = (self.atoms.piece(piece) * factor for piece in pieces)
        scores = self._scores(self._offered(values, np.full(len(pieces), arm)))
        return int(scores.round(_DECIMALS).argmax())

    def _refined(self, entry: Entry) -> Entry:
        """Move the last cut to its best place by ever finer grids, then try each piece reversed."""
        term, last = list(entry.term), entry.term[-1]
        cuts = self.atoms.cuts_near(last) if last.kind != "line" else np.empty(0)
        zooms = tuning.ZOOMS[last.kind.removesuffix("_down")] if len(cuts) > 1 else 0
        for _ in range(zooms):
            grid = np.unique(np.arange(1, 2 * tuning.GRID, 2) * len(cuts) // (2 * tuning.GRID))
            pieces = [term[-1], *(last._replace(cut=cut) for cut in cuts[grid].tolist())]
            term[-1] = pieces[self._best_piece(entry.term[:-1], pieces, entry.arm)]
            if len(grid) == len(cuts):
                break
            place, reach = int(np.searchsorted(cuts, term[-1].cut)), len(cuts) // tuning.GRID
            cuts = cuts[max(place - reach, 0) : place + reach + 1]
        for k, piece in enumerate(term):
            others, pieces = (*term[:k], *term[k + 1 :]), self.atoms.both_ways(piece)
            term[k] = pieces[self._best_piece(others, pieces, entry.arm)]
        return Entry(tuple(sorted(term)), entry.arm)

    def _enter(self, entry: Entry) -> None:
        """A term of the blip enters for every arm, and alone too."""
        values = self.atoms.product(entry.term) * self.roots
        for arm in range(-1, len(self.treatment) if entry.arm >= 0 else 0):
            column = values if arm < 0 else values * self.treatment[arm]
            column = column / max(np.linalg.norm(column), 1e-300)
            left = self._unexplained(self._unexplained(column))
            if left @ left > SPANNED:
                unit = left / np.linalg.norm(left)
                self.basis = np.vstack([self.basis, unit])
                self.residuals = self.residuals - (unit @ self.residuals) * unit
                self.entries.append(Entry(entry.term, arm))
                self._places.append(self.basis[self.n_written :] @ column)
                self._norms[Entry((), arm)] -= self.atoms.binned.sums(self.factors[arm] * unit) ** 2

    def _pruned(self) -> list[Entry]:
        """The entries without those that later ones have made needless, the weakest first."""
        entries, added = self.entries, self.basis[self.n_written :]
        if not entries:
            return []
        places = np.array([np.pad(place, (0, len(added) - len(place))) for place in self._places])
        squares = gram(places)
        products = places @ (added @ self.target)
        kept = list(range(len(entries)))
        while kept:
            inverse = invert(squares[np.ix_(kept, kept)])
            scores = (inverse @ products[kept]) ** 2 / np.diag(inverse) / self._variance
            modifying = {entries[k].term for k in kept if entries[k].arm >= 0}
            scores[[entries[k].arm < 0 and entries[k].term in modifying for k in kept]] = np.inf
            scores /= [self._threshold(len(entries[k].term)) for k in kept]
            if scores.min() > tuning.PRUNING:
                break
            del kept[int(scores.round(_DECIMALS).argmin())]
        return [entries[k] for k in kept]
