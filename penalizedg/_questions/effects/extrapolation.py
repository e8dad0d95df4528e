"""Whether an average rests on rows that have no counterparts under the other treatment."""

import numpy as np

from ..._checks.treatment import open_rows
from ..._data.formula.derived import IndexHinge
from ..._data.panel import Panel, sum_chunks
from ..._methods.base import FullModel
from ..._snmm.treatment import floors_of, with_reference
from ..._study.identification import Topic
from ..._utils.checks import Array, plural, quoted
from ..._utils.linalg import gram, quadratic_forms
from ..._utils.warnings import ExtrapolationWarning, Finding, remark, warning
from ..contrasts import Contrast

_INFLATED = 3  # a standard error this many times that where the arms overlap is another question's
_UNSUPPORTED = 0.25  # of the population; an error in the blip then moves the average by a quarter


def _centres(chunk: Panel, columns: Array, contrast: Contrast, over: str) -> Array:
    """The blip's columns summed over the population, and then over each side of the overlap."""
    surprise = (contrast.target - contrast.base) @ chunk.treatment_residual
    counted = np.all(chunk.treatment == contrast.target[:, None], axis=0) | (over != "treated")
    weights = np.array([counted, np.maximum(surprise, 0), np.maximum(-surprise, 0)]) * chunk.weights
    return weights @ chunk.columns[columns].T


def _far_covariates(full: FullModel, contrasts: list[Contrast], over: str) -> list[Finding]:
    """Compare the blip's variance at the population's mean with that at the arms' own means.

    A bend in the propensity is left out: it is there to widen the interval, and no value is amiss.
    """
    design, table = full.stage.design, full.stage.products.coefficients
    is_plain = [not isinstance(design.columns[k], IndexHinge) for k in table.columns[table.blip]]
    covariance = full.sandwich.on_blip(full.influences).total(gram)
    for contrast in contrasts:
        sums = sum_chunks(
            full.stage.products.panels, _centres, table.columns[table.blip], contrast, over
        )
        sizes = (contrast.target - contrast.base)[table.treatments[table.blip]]
        centres = sums / sums[:, :1] * sizes * is_plain
        whole, *sides = quadratic_forms(covariance, centres)
        if whole > _INFLATED**2 * min(sides):
            shares = (centres[0] - centres[1 + np.argmin(sides)]) ** 2 * np.diag(covariance)
            far = [k for k in np.argsort(-shares) if shares[k] > shares.max() / 4]
            variables = design.variables(table.columns[table.blip[far]])
            message = (
                f"The average effect is extrapolated: some rows have values of "
                f"{quoted(variables, 3)} far from any row with the other treatment. Check those "
                "values, leave such rows out with subset=, or report "
                "average_effect(over='overlap')."
            )
            return [warning(ExtrapolationWarning, "far-covariates", message)]
    return []


def _clipped(
    chunk: Panel, floors: Array, arms: list[int], treated: list[int], known: bool
) -> Array:
    """The rows clipped, the weight of the population, and what of it no residual stands for."""
    assert chunk.propensity is not None
    chances, weights = with_reference(chunk.propensity), chunk.weights * open_rows(chunk, known)
    if treated:
        weights = weights * with_reference(chunk.treatment)[treated].sum(axis=0)
    lacking = np.maximum(1 - chances[arms] / floors[arms, None], 0).max(axis=0)
    return np.array([np.count_nonzero(weights * lacking), weights.sum(), weights @ lacking])


def _unsupported(full: FullModel, contrasts: list[Contrast], over: str) -> list[Finding]:
    panels, known = full.stage.products.panels, full.stage.settings.known_scores
    targets, bases = (sorted(set(each)) for each in zip(*(c.arms for c in contrasts), strict=True))
    arms, treated = (bases, targets) if over == "treated" else (targets + bases, [])
    floors = floors_of(panels)
    rows, weight, lacking = sum_chunks(panels, _clipped, floors, arms, treated, known)
    facts = (
        f"In {rows:,.0f} {plural(rows, 'row')} a treatment's probability was under "
        f"{floors[arms].max():.2g}, so the average effect leans on the model there."
    )
    if lacking <= _UNSUPPORTED * weight:
        return [remark("clipped", facts)] if rows > 0 else []
    message = (
        f"{facts} In all, {lacking / weight:.0%} of the average is extrapolated by the model. "
        "average_effect(over='overlap') keeps to the rows where either treatment was plausible."
    )
    return [warning(ExtrapolationWarning, "unsupported", message)]


def extrapolation(full: FullModel, contrasts: list[Contrast], over: str) -> tuple[Finding, ...]:
    if over == "overlap":
        return full.remarks
    found = []
    if not full.stage.design.study.identification.covers(Topic.PROPENSITIES):
        return ()
    if full.method.corrected and full.stage.design.treatment.kind != "dose":
        found = _unsupported(full, contrasts, over)
    if not any(finding.is_warning for finding in found):
        found += _far_covariates(full, contrasts, over)
    return (*found, *full.remarks)
