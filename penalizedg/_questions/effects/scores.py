"""Each row's share of an average effect.

A score is three numbers per row. The sums of the first two, each over that of the third, are the
mean outcomes under the two treatments that are compared. Any other means are had in the same way,
from a score of another `width` whose last number is the count.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ..._data.panel import Panel, sum_chunks
from ..._snmm.equation import Equation
from ..._snmm.treatment import floors_of, with_reference
from ..._study.identification import Topic
from ..._utils.checks import Array
from ..._utils.partitions import Partitions
from ..contrasts import Contrast
from .members import Members, members_of

POPULATIONS = ("all", "treated", "overlap", "subjects")
_NOTHING = 1e-12  # keeps a row where neither treatment was possible from dividing by zero


class RowFit(NamedTuple):
    """What a score depends on, each shaped (values, rows).

    `untreated` is F beta + offset, and `effects` H psi for each treatment column. `expected` is
    what the subject's earlier residuals predict of the row's own, and `carried` what the earlier
    treatments predict of A - pi.
    """

    untreated: Array
    effects: Array
    propensity: Array
    outcome: Array
    expected: Array
    carried: Array


def residuals(equation: Equation, chunk: Panel, fit: RowFit) -> Array:
    """The outcome without this visit's treatment, less its fitted mean."""
    blip = (chunk.treatment * fit.effects).sum(axis=0)
    return equation.link.without_blip(fit.outcome, blip) - equation.link.mean(fit.untreated)


def received(chunk: Panel, arm: Array) -> Array:
    return np.all(chunk.treatment == arm[:, None], axis=0) * np.ones(chunk.n_rows)


@dataclass(frozen=True, eq=False)
class Modelled:
    """The outcome with the blip of the treatment received exchanged for that of the other.

    So a difference is the mean of H psi. It is as doubly robust as psi, and needs a right blip.
    """

    equation: Equation
    over: str

    reads: ClassVar[tuple[str, ...]] = ("effects", "outcome")
    width: ClassVar[int] = 3

    def members(self, chunk: Panel, n_groups: int) -> Members:
        """Rows' weights in each subgroup. Over "subjects", a subject's rows there count as one.

        Weights for dropout stand in for the visits that were missed, so those count among them,
        up to a death.
        """
        members = members_of(chunk, n_groups)
        if self.over != "subjects":
            return members
        if self.equation.coefficients.design.study.dropout:
            timeline = chunk.visits
            opening = self.equation.coefficients.design.study.timeline.opening
            last = timeline.number + timeline.due * ~timeline.ended
            visits = chunk.spread(np.maximum(1 + last[chunk.is_last] - opening, 1))
        else:
            visits = np.maximum(members.n_visits(chunk), 1)
        return replace(members, weights=members.weights / visits)

    def __call__(self, chunk: Panel, fit: RowFit, contrast: Contrast) -> Array:
        counted = (
            received(chunk, contrast.target) if self.over == "treated" else np.ones(chunk.n_rows)
        )
        blips = (
            ((chunk.treatment - end) * fit.effects).sum(axis=0) for end in contrast.ends(chunk)
        )
        outcomes = (self.equation.link.without_blip(fit.outcome[0], blip) for blip in blips)
        return np.array([*(counted * each for each in outcomes), counted])


@dataclass(frozen=True, eq=False)
class Corrected(Modelled):
    """h m(a) + alpha_a e: the fitted mean under a, repaired by a weighted residual.

    It is right if the propensity is, whatever the blip's form. h says how much a row counts.
    Earlier residuals are taken off e for precision, but only with the weight of the part of A that
    the earlier treatments do not predict. For a treatment assigned once, that is nothing.
    """

    reads = RowFit._fields[:-1]

    def weights(self, chunk: Panel, treatment: Array, fit: RowFit, contrast: Contrast) -> Any:
        """h, and alpha at the target and at the base, for rows with this `treatment`."""
        raise NotImplementedError

    def __call__(self, chunk: Panel, fit: RowFit, contrast: Contrast) -> Array:
        equation, values = self.equation, []
        counted, alphas = self.weights(chunk, chunk.treatment, fit, contrast)
        repairs = alphas * residuals(equation, chunk, fit)
        if fit.expected.any():
            fresh = chunk.treatment - fit.carried
            repairs = repairs - self.weights(chunk, fresh, fit, contrast)[1] * fit.expected
        for end, repair in zip(contrast.ends(chunk), repairs, strict=True):
            blip = (end * fit.effects).sum(axis=0)
            mean = equation.link.mean(fit.untreated[0] + blip)
            if equation.is_centred:  # the subject's own level is then part of the fitted mean
                mean = mean + fit.expected[0]
            values.append(counted * mean + equation.link.blip_factors(blip) * repair)
        return np.array([*values, counted])


@dataclass(frozen=True, eq=False)
class CorrectedArms(Corrected):
    """alpha_a = [A = a] g / pi_a, where g is 1, pi_t or pi_t pi_b / (pi_t + pi_b) by `over`.

    h is the sum of [A = a] dg / dpi_a. It has the mean g, and an error in pi then does not move
    the population at first order. `floors` has each arm's least pi, the reference's first.
    Below it only the share s = pi / floor of both weights is kept, and each gets (1 - s) h. Their
    difference then still has the mean 0, so an error in F does no harm.
    """

    floors: Array

    def weights(self, chunk: Panel, treatment: Array, fit: RowFit, contrast: Contrast) -> Any:
        arms = contrast.arms
        given, chances = with_reference(treatment)[arms], with_reference(fit.propensity)[arms]
        if self.over == "overlap":
            others = chances[::-1] / (chances.sum(axis=0) + _NOTHING)
            return (given * others**2).sum(axis=0), given * others
        floors = self.floors[arms, None]
        inverse = 1 / np.where(chances.real < floors, floors, chances)
        kept = chances * inverse
        if self.over == "treated":
            base = given[1] * chances[0] * inverse[1] + (1 - kept[1]) * given[0]
            return given[0], np.array([given[0], base])
        return np.ones(chunk.n_rows), given * inverse * kept[::-1] + 1 - kept.prod(axis=0)


@dataclass(frozen=True, eq=False)
class CorrectedDose(Corrected):
    """alpha_a = h + (a - pi)' S^-1 (A - pi), which reads off at a the regression of e on the dose.

    `precisions` has S^-1 for each subgroup, with S the covariance of A - pi. For one unit more
    than each row received, A stands in for the first pi. Under "overlap" h is the squared
    surprise in the dose, and otherwise 1.
    """

    precisions: Array

    def weights(self, chunk: Panel, treatment: Array, fit: RowFit, contrast: Contrast) -> Any:
        precisions = self.precisions[0 if chunk.subgroups is None else chunk.subgroups]
        precisions = np.broadcast_to(precisions, (chunk.n_rows, *precisions.shape[-2:]))
        pulls = np.einsum("rtu,ur->tr", precisions, treatment - fit.propensity)
        counted, change = np.ones(chunk.n_rows), contrast.target - contrast.base
        if self.over == "overlap":
            counted = (change @ pulls) ** 2 / (precisions @ change @ change)
        origin = chunk.treatment if contrast.from_received else fit.propensity
        slopes = [((end - origin) * pulls).sum(axis=0) for end in contrast.ends(chunk)]
        return counted, counted + np.array(slopes)


# What makes a score from the equation, `over`, the panels and the number of their subgroups.
Scoring = Callable[[Equation, str, Partitions[Panel], int], Modelled]


def _dose_squares(chunk: Panel, scores: Modelled, n_groups: int) -> tuple[Array, Array]:
    members, surprise = scores.members(chunk, n_groups), chunk.treatment_residual
    squares = (members.matrix(surprise) @ surprise.T).reshape(-1, len(surprise), len(surprise))
    return members.sums(np.ones((1, chunk.n_rows)))[:, 0], squares


def corrected(equation: Equation, over: str, panels: Partitions[Panel], n_groups: int) -> Corrected:
    equation.coefficients.design.study.identification.require(Topic.PROPENSITIES)
    if equation.coefficients.design.treatment.kind != "dose":
        return CorrectedArms(equation, over, floors_of(panels))
    totals, squares = sum_chunks(panels, _dose_squares, Modelled(equation, over), n_groups)
    return CorrectedDose(equation, over, np.linalg.pinv(squares) * totals[:, None, None])
