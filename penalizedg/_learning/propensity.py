"""The default propensity: how many terms the data can carry, and which it lacks."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from .._data.panel import Panel, sum_chunks
from .._snmm.treatment import with_reference
from .._stage.stage import Stage
from .._study.identification import Topic
from .._utils.checks import Array, quoted
from .._utils.errors import EstimationError
from .._utils.linalg import row_dots
from .._utils.warnings import remark
from . import tuning
from .atoms import Atoms, Pieces
from .forward import Forward


def _treatment_sums(chunk: Panel) -> tuple[Array, ...]:
    """The rows and the units, and the sums of A, of A^2 and of its unit's mean squared."""
    treatment, sizes = chunk.treatment * (chunk.weights > 0), chunk.units.counted_sizes
    between = chunk.units.subject_sums(treatment) ** 2 @ (1 / np.maximum(sizes, 1))
    counts = np.array([sizes.sum(), np.count_nonzero(sizes)])
    return counts, treatment.sum(axis=1), row_dots(treatment, treatment), between


def room_for_terms(stage: Stage) -> float:
    """No limit, unless whole subjects or clusters are assigned. Then they are the observations."""
    if not stage.design.study.identification.covers(Topic.CHECKS_OF_LEVELS):
        return np.inf  # a change is given to no subject as a whole
    (rows, units), total, squares, between = sum_chunks(stage.panels, _treatment_sums)
    means = total / rows
    within, variances = (squares - between) / max(rows - units, 1), squares / rows - means**2
    if rows == units or np.any(within > tuning.VARIES_WITHIN * variances):
        return np.inf
    rarest = 0.5 if stage.design.treatment.kind == "dose" else with_reference(means[:, None]).min()
    return round(rarest * units) // tuning.UNITS_PER_TERM


def _unit_means(panel: Panel, places: Array) -> Array:
    values, units = np.vstack([panel.treatment, panel.columns[places]]), panel.units
    if not panel.n_rows:
        return values
    weights = units.subject_sums(panel.weights)
    return units.subject_sums(values * panel.weights)[:, weights > 0] / weights[weights > 0]


def _clear_predictors(treatment: Array, columns: Array, room: float) -> list[int]:
    """Forward selection by the t^2 of least squares. Both are centred, and changed in place."""
    chosen: list[int] = []
    while len(chosen) < room:
        lengths = row_dots(columns, columns)
        explained = (treatment @ columns.T) ** 2 / np.where(lengths > 1e-12, lengths, np.inf)
        shares = (explained / (row_dots(treatment, treatment)[:, None] + 1e-12)).max(axis=0)
        best, spare = int(shares.argmax()), columns.shape[1] - len(chosen) - 2
        if shares[best] * spare <= tuning.CLEAR_PREDICTOR * (1 - shares[best]):
            break
        chosen.append(best)
        unit = columns[best] / np.sqrt(lengths[best])
        for each in (treatment, columns):
            each -= np.outer(each @ unit, unit)
    return chosen


def with_sized_propensity(stage: Stage) -> Stage:
    """Keep only the clear predictors of the treatment, if there are too few units for them all."""
    design, settings = stage.design, stage.settings
    constant, terms = np.split(design.propensity, [1])
    if settings.given_terms or settings.known_scores or settings.classifier is not None:
        return stage
    if (room := room_for_terms(stage)) >= len(terms) or design.columns[constant[0]].parts:
        return stage
    with suppress(EstimationError):  # with all its terms, it may well separate so few units
        if not stage.fits_propensity:
            return stage
    means = np.hstack(stage.panels.gather(_unit_means, terms))
    treatment, columns = np.split(means - means.mean(axis=1, keepdims=True), [-len(terms)])
    kept = np.sort(terms[_clear_predictors(treatment, columns, room)])
    message = (
        f"The treatment was given to {means.shape[1]} subjects or clusters as wholes, too few for "
        f"a propensity of every covariate. It has {quoted(design.names(kept)) or 'only a constant'}"
        ", and the treatment-free model adjusts for the rest."
    )
    design = design.revised(propensity=np.append(constant, kept))
    return replace(stage, design=design).noting(remark("small-propensity", message))


def lacking_terms(atoms: Atoms, panel: Panel, places: Array, is_dose: bool) -> list[Pieces]:
    """Grow each treatment column's working regression, where a row has the weight pi (1 - pi)."""
    assert panel.propensity is not None
    found = []
    for expected, surprise in zip(panel.propensity, panel.treatment_residual, strict=True):
        least = tuning.LEAST_VARIANCE * np.mean(surprise**2)
        variances = 1.0 if is_dose else np.maximum(expected * (1 - expected), least)
        roots = np.sqrt(panel.weights * variances)
        search = Forward(atoms, panel.columns[places] * roots, surprise * roots / variances, roots)
        found += [entry.term for entry in search.grow()]
    return found
