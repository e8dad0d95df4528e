"""What the full model says of every candidate's slope, and the average on which effects centre."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..._data.design import Design
from ..._data.formula.columns import Column
from ..._data.formula.derived import Curve, Derived, Product, Shape
from ..._data.panel import Panel, sum_chunks
from ..._fitting.imputed import PooledModel
from ..._learning.revising import with_modifiers
from ..._learning.shapes import shares_of
from ..._learning.tuning import ERROR_SHARES
from ..._methods.base import FullModel, full_model
from ..._methods.evidence import TermEvidence, subjects_in_effect
from ..._methods.terms import Terms, tail_inflation
from ..._snmm.coefficients import Coefficients
from ..._snmm.treatment import with_reference
from ..._utils.checks import Array, known
from ..._utils.errors import EstimationError
from ..._utils.linalg import gram, invert
from ..._utils.partitions import add_all
from ..._utils.warnings import Finding, remark
from ..contrasts import read_contrasts
from ..effects.scores import received
from ..estimates import EffectSummary
from . import tuning
from .averaging import Posterior, Prior, average_over_models


@dataclass(frozen=True, eq=False)
class Slopes:
    """The modifiers' coefficients with their steadied covariance, on the stored scale.

    Each multiplies one of `columns` and one of the `treatments` columns.
    """

    columns: list[Column]
    treatments: Array
    estimate: Array
    covariance: Array
    prior: Prior
    findings: tuple[Finding, ...]

    @cached_property
    def terms(self) -> Terms:
        return Terms(self.columns)

    def _averaged(self, rng: Any) -> Posterior:
        given = (self.estimate, self.covariance, self.terms, self.prior)
        return average_over_models(*given, np.random.default_rng(rng))

    @cached_property
    def _by_default(self) -> Posterior:
        return self._averaged(0)

    def posterior(self, rng: Any = 0) -> Posterior:
        is_default = rng is None or (type(rng) is int and rng == 0)
        return self._by_default if is_default else self._averaged(rng)

    def within(self, design: Design) -> tuple[Design, Array]:
        """The design with every one of `columns`, and their places in it."""
        design = design.extended(self.columns)
        places = {column: k for k, column in enumerate(design.columns)}
        return design, np.array([places[column] for column in self.columns], dtype=int)

    def per_unit(self, design: Design) -> Array:
        """What each coefficient counts for in each treatment column's effect, in user units."""
        steps = np.array([contrast.target for contrast in read_contrasts(design, None)])
        return steps[:, self.treatments] * design.outcome.unit


@dataclass(frozen=True, eq=False)
class CentredSlopes:
    """A row x has the effect `levels` + (x - `centres`) beta, for each treatment column."""

    slopes: Slopes
    levels: Array
    centres: Array


def _widest(fulls: list[FullModel], shapes: tuple[Column, ...]) -> list[FullModel]:
    """Each imputation's full model, with the shapes that were screened or learned."""
    design, method = fulls[0].stage.design, fulls[0].method
    present = {design.columns[k] for k in design.blip}
    shapes = (*shapes, *(design.columns[k] for k in design.flexible_blip))
    if not (added := [column for column in shapes if column not in present]):
        return fulls
    first = with_modifiers(fulls[0].stage, added)
    stages = [first, *(full.stage.with_design(first.design) for full in fulls[1:])]
    return [full_model(stage, method, frozen=True) for stage in stages]


def _family(column: Column) -> int:
    """1 if it was written, and then: a curve, a product, a learned cut, a learned product."""
    if isinstance(column, Curve | Product):
        return 2 + isinstance(column, Product)
    if isinstance(column, Derived):
        return 4 + (isinstance(column, Shape) and len(column.parents) > 1)
    return 1


def _prior(model: FullModel, terms: Terms) -> Prior:
    table, shares = model.stage.products.coefficients, shares_of(model.stage.design)
    is_always = np.isin(terms.names, table.terms[np.intersect1d(model.always, table.modifiers)])
    families = np.array([_family(column) for column in terms.firsts], dtype=int) * ~is_always
    written = np.count_nonzero(families == 1)
    screened = (round(ERROR_SHARES[k] / shares.get(k, 1)) for k in ("curve", "product"))
    cuts = tuning.CUTS_ON_OFFER * written
    on_offer = np.array([0, written, *screened, cuts, cuts * (cuts - 1) // 2])
    on_offer[2:] *= tuning.RARITY_OF_SHAPES
    return Prior(families, np.maximum(on_offer, np.bincount(families, minlength=6))[families])


def _subjects_alone(model: FullModel, scores: Array, blocks: list[slice]) -> Array:
    """How many subjects each term rests on if it stands alone. `scores` gives its statistic."""
    table, sandwich = model.stage.products.coefficients, model.sandwich
    influences = sandwich.on_blip(sandwich.influences("bias_reduced"))
    projection = scores.T @ np.eye(len(table.blip))[np.searchsorted(table.blip, table.modifiers)]
    rows = [np.arange(block.start, block.stop) for block in blocks]
    projected = influences.map(partial(np.matmul, projection))
    subjects, _ = subjects_in_effect(projected, rows, projected.total(gram))
    return subjects.clip(1, model.stage.products.n_units - 1)


def _with_tails(model: FullModel, terms: Terms, prior: Prior) -> Array:
    """The covariance, with more for a term that rests on few subjects, as the normal knows no t.

    A shape was the best of many, so it is judged that much further out in the tail. Its subjects
    are counted with the other terms left out, as few tell it from a shape that resembles it.
    """
    covariance, subjects = model.candidates.covariance, model.candidates.subjects
    whitening, blocks = terms.whitening(precision := invert(covariance))
    df = np.array([block.stop - block.start for block in blocks], dtype=int)
    if (is_shape := prior.families > 1).any():
        subjects = np.where(
            is_shape, _subjects_alone(model, precision @ whitening, blocks), subjects
        )
    rarity = (prior.on_offer / max(np.count_nonzero(prior.families == 1), 1)).clip(1)
    excess = tail_inflation(df, subjects, rarity) - 1
    return covariance + gram(whitening, excess.clip(0).repeat(df))


def slopes_of(fulls: list[FullModel], evidence: TermEvidence | None) -> Slopes:
    """From the full model in each imputation. `evidence` names the shapes that were screened."""
    findings: tuple[Finding, ...] = ()
    try:
        fulls = _widest(fulls, evidence.screened if evidence else ())
    except EstimationError as error:
        message = f"The individual effects do without the shapes that were not selected. {error}"
        findings = (remark("plain-individual-effects", message),)
    model = fulls[0] if len(fulls) == 1 else PooledModel(fulls[0], [f.candidates for f in fulls])
    table, candidates = model.stage.products.coefficients, model.candidates
    columns = [table.design.columns[k] for k in table.columns[table.modifiers]]
    terms = Terms(columns)
    prior = _prior(model, terms)
    return Slopes(
        columns,
        table.treatments[table.modifiers],
        candidates.params[table.modifiers],
        _with_tails(model, terms, prior),
        prior,
        findings,
    )


def _tilted_sums(
    chunk: Panel, table: Coefficients, params: Array, slopes: Slopes, pilot: Array
) -> Array:
    """For each treatment column: the sums of w, of w f, and of w f times each of the columns.

    w is a row's weight in the average, and f the factor by which the `pilot` effect changes that.
    """
    (design, places), link = slopes.within(table.design), table.design.link
    values = np.vstack([np.ones(chunk.n_rows), design.complete(chunk).columns[places]])
    untreated, effects = table.predictors(chunk.columns, params)
    untreated = untreated if chunk.offset is None else untreated + chunk.offset
    sums = []
    for contrast, row in zip(read_contrasts(design, None), pilot, strict=True):
        base = link.mean(untreated + (contrast.ends(chunk)[1] * effects).sum(axis=0))
        weights = chunk.weights * link.mean_slopes(base)
        if design.population == "treated":
            weights = weights * received(chunk, contrast.target)
        elif design.population == "overlap":
            chances = with_reference(known(chunk.propensity))[contrast.arms]
            weights = weights * chances.prod(axis=0) / chances.sum(axis=0).clip(1e-12)
        tilted = weights * link.blip_factors(row @ values[1:])
        sums.append([weights.sum(), *values @ tilted])
    return np.array(sums)


def centred(fulls: list[FullModel], slopes: Slopes, average: EffectSummary) -> CentredSlopes:
    """Set the level so that the rows' effects add up to the `average`.

    A difference is their mean. A ratio is log(sum w exp(x beta) / sum w), with w the mean outcome
    without the treatment, and is taken as its tangent at the posterior mean.
    """
    design = fulls[0].stage.design
    pilot = slopes.per_unit(design) * (0 if design.link.is_linear else slopes.posterior().mean)
    sums = add_all(
        sum_chunks(
            full.stage.products.panels,
            _tilted_sums,
            *(full.stage.products.coefficients, full.params, slopes, pilot),
        )
        for full in fulls
    )
    centres = sums[:, 2:] / sums[:, 1:2]
    levels = average.values - np.log(sums[:, 1] / sums[:, 0]) + np.sum(centres * pilot, axis=1)
    return CentredSlopes(slopes, levels, centres)
