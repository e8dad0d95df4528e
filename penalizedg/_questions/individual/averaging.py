"""Average a normal estimate over the models that keep some of its terms.

The estimate is b ~ N(beta, C). Each term of beta is 0 or is drawn from N(0, s^2 I), in units of its
standard error if it stood alone. The share of terms that are not 0 has Jeffreys' Beta(1/2, 1/2),
and s is log-uniform. A curve or a product brings its own copy of the terms that it contains. If
the candidates share a cause, their first principal component is one more term, in a family of its
own: the cause may modify the effect, and each of them then does so slightly and in step.

Beta is integrated out, so a Gibbs sweep draws only s and the diagonal D of the terms that are in,
and moves freely between candidates that can stand in for each other. With P = C^-1, h = P b and
[K, g] = (I + s^2 P D)^-1 [P, h], adding v to a term's prior variance multiplies the likelihood by

    det(M)^-1/2 exp(v g_t' M^-1 g_t / 2),    M = I + v K_tt.
"""

from dataclasses import dataclass
from itertools import compress, pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ..._methods.terms import Terms
from ..._utils.checks import Array
from ..._utils.linalg import apply_matrices, invert, solve
from . import tuning


class Posterior(NamedTuple):
    """`probabilities` has, for each term, that of a model with it or a term that contains it."""

    mean: Array
    covariance: Array
    probabilities: Array


@dataclass(frozen=True, eq=False)
class Prior:
    """Each term's family, and how many terms that family had on offer. Family 0 is always in.

    Families have shares of their own. Those on offer that were not taken up count as 0, so a shape
    that was the best of hundreds needs more evidence than a candidate that was written.
    """

    families: Array
    on_offer: Array

    def log_odds(self, included: Array, term: int) -> Array:
        """With k others of its M in a chain's model, the odds are (k + 1/2) / (M - k - 1/2)."""
        others = included @ (self.families == self.families[term]) - included[:, term]
        return np.log((others + 0.5) / (self.on_offer[term] - others - 0.5))


def _change(products: Array, variances: Array) -> tuple[Array, Array]:
    """From each chain's [K_tt, g_t] and v: the change in the log likelihood, and v M^-1."""
    pulls, size = products[..., -1], products.shape[1]
    inner = np.eye(size) + variances[:, None, None] * products[..., :size]
    if size == 1:  # as most terms are, and a decomposition would take most of the time
        logs, weights = np.log(np.abs(inner[:, 0, 0])), variances[:, None, None] / inner
    else:
        logs, weights = np.linalg.slogdet(inner)[1], variances[:, None, None] * invert(inner)
    return (np.einsum("ci,cij,cj->c", pulls, weights, pulls) - logs) / 2, weights


class _Chains:
    """Several chains side by side. `included` has a row of 0s and 1s for each."""

    def __init__(
        self,
        pulls: Array,
        precision: Array,
        sizes: list[int],
        largest: float,
        prior: Prior,
        rng: np.random.Generator,
    ) -> None:
        self.pulls, self.precision, self.prior, self.rng = pulls, precision, prior, rng
        self.sizes, edges = sizes, np.cumsum([0, *sizes]).tolist()
        self.blocks = [slice(*pair) for pair in pairwise(edges)]
        self.grid = np.geomspace(tuning.LEAST_SCALE, largest, tuning.N_SCALES) ** 2
        count = tuning.CHAINS_TIMES_COEFFICIENTS // len(pulls)
        count = min(max(count, tuning.LEAST_CHAINS), tuning.MOST_CHAINS)
        shares = (np.arange(count)[:, None] + 0.5) / count
        self.included = 1.0 * ((rng.random((count, len(sizes))) < shares) | (prior.families == 0))

    def draw_scales(self) -> tuple[Array, Array]:
        """Draw s^2, and give the means of beta and of beta beta' over the chains' models.

        With P = Q diag(l) Q' on a model's terms, the log likelihood of s is
        sum (Q'h)^2 / (l + s^-2) / 2 - log(1 + s^2 l) / 2.
        """
        is_in = self.included.repeat(self.sizes, axis=1)
        places = np.argsort(-is_in, axis=1, kind="stable")[:, : int(is_in.sum(axis=1).max())]
        is_used = np.take_along_axis(is_in, places, axis=1)[..., None]
        precisions = self.precision[places[..., None], places[:, None]]
        sizes, within = np.linalg.eigh(precisions * is_used * is_used.swapaxes(1, 2))
        directions = np.zeros((*is_in.shape, places.shape[1]))
        directions[np.arange(len(places))[:, None], places] = within * is_used
        pulls = self.pulls @ directions
        ratios = 1 + self.grid[:, None, None] * sizes.clip(0)
        logs = np.sum(self.grid[:, None, None] * pulls**2 / ratios - np.log(ratios), axis=2) / 2
        self.variances = self.grid[np.argmax(logs + self.rng.gumbel(size=logs.shape), axis=0)]
        spreads = 1 / (sizes.clip(0) + 1 / self.variances[:, None])
        means = apply_matrices(directions, spreads * pulls)
        roots = np.hstack([*(directions * np.sqrt(spreads)[:, None]), means.T])
        return means.mean(axis=0), roots @ roots.T / len(means)

    def draw_terms(self, contains: Array) -> Array:
        """Draw each term in turn, and give the mean chance that it, or one that has it, is in."""
        count, size = len(self.included), len(self.pulls)
        added = self.variances[:, None] * self.included.repeat(self.sizes, axis=1)
        products = np.column_stack([self.precision, self.pulls])[None]
        state = solve(np.eye(size) + self.precision * added[:, None], products)
        odds, covered = np.full((2, len(self.blocks), count), np.inf)
        thresholds = self.rng.logistic(size=odds.shape)
        for term in np.flatnonzero(self.prior.families).tolist():
            block, signs = self.blocks[term], 1 - 2 * self.included[:, term]
            gains, weights = _change(state[:, block, block.start :], signs * self.variances)
            odds[term] = signs * gains + self.prior.log_odds(self.included, term)
            covered[term] = self.included @ contains[:, term]
            (moved,) = np.nonzero(signs * (odds[term] - thresholds[term]) > 0)
            if len(moved):  # Woodbury's identity, for the terms that are still to come
                self.included[moved, term] += signs[moved]
                rows, later = state[moved, block, block.stop :], slice(block.stop, None)
                state[moved, later, later] -= rows[..., :-1].swapaxes(1, 2) @ weights[moved] @ rows
        return np.where(covered > 0, 1.0, expit(odds)).mean(axis=1)


def _shared_cause(precision: Array, bases: list[Array], prior: Prior) -> Array | None:
    """The candidates' first principal component, in its standard errors, if it stands out."""
    written = np.hstack([precision[:, :0], *compress(bases, prior.families == 1)])
    sizes, directions = np.linalg.eigh(written.T @ precision @ written)
    if sizes.max(initial=0) < tuning.SHARED_CAUSE:
        return None
    return written @ directions[:, -1:] / np.sqrt(sizes[-1])


def average_over_models(
    estimate: Array, covariance: Array, terms: Terms, prior: Prior, rng: np.random.Generator
) -> Posterior:
    if not len(estimate):
        return Posterior(estimate, covariance, np.empty(0))
    precision = invert(covariance)
    whitening, blocks = terms.whitening(precision)
    in_errors = solve(whitening.T @ precision @ whitening, estimate @ precision @ whitening)
    largest = max(tuning.MOST_SCALE, float(np.linalg.norm(in_errors)))
    parts = terms.contains | np.eye(len(blocks), dtype=bool)
    bases = [np.hstack([whitening[:, blocks[k]] for k in np.flatnonzero(row)]) for row in parts]
    contains = terms.contains
    if (shared := _shared_cause(precision, bases, prior)) is not None:
        bases, contains = [*bases, shared], np.pad(contains, (0, 1))
        prior = Prior(np.append(prior.families, -1), np.append(prior.on_offer, 1))
    basis, sizes = np.hstack(bases), [each.shape[1] for each in bases]
    products = (estimate @ precision @ basis, basis.T @ precision @ basis)
    chains = _Chains(*products, sizes, largest, prior, rng)
    sweeps = [
        (*chains.draw_scales(), chains.draw_terms(contains))
        for _ in range(tuning.BURN_IN + tuning.SWEEPS)
    ]
    mean, squares, chances = (np.mean(x, 0) for x in zip(*sweeps[tuning.BURN_IN :], strict=True))
    spread = basis @ (squares - np.outer(mean, mean)) @ basis.T
    return Posterior(basis @ mean, spread, chances[: len(blocks)])
