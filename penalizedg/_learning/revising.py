"""Changes that a fit makes to the models as written, so that they can be right and be fitted."""

import numpy as np
from scipy.linalg import eigh

from .._data.formula.columns import Column
from .._data.formula.derived import IndexPower
from .._data.panel import Panel, sum_chunks
from .._snmm.thin import thin_columns, thin_names, without_events
from .._stage.few_treated import rare_arms
from .._stage.stage import Stage
from .._utils.checks import Array
from .._utils.linalg import gram, steady


def without_thin(stage: Stage) -> Stage:
    """A thin column leaves the blip. It stays in the other models, if they can have it."""
    design, panels = stage.design, stage.treated.panels
    thin, lacking = thin_columns(design, panels), without_events(design, panels)
    if design.blip[0] in thin:  # the treatment itself, which can only have a borrowed variance
        kind = design.treatment.kind  # one rare arm among several is more likely a slip
        if kind == "arms" or rare_arms(panels, kind == "dose") is None:
            return stage
        thin = np.setdiff1d(thin, design.blip[0])
    if not len(every := np.union1d(thin, lacking)):
        return stage
    names = dict.fromkeys([*design.thin, *thin_names(design, panels, every)])
    others = design.treatment_free[~np.isin(design.treatment_free, lacking)]
    design = design.without_modifiers(thin).revised(treatment_free=others, thin=tuple(names))
    return stage.with_design(design)


def with_modifiers(stage: Stage, columns: list[Column]) -> Stage:
    """The stage with those of these columns in the blip that are neither thin nor redundant."""
    wider = stage.with_design(stage.design.extended(columns, "blip"))
    thin = np.setdiff1d(thin_columns(wider.design, wider.treated.panels), stage.design.blip)
    return wider.with_rows(wider.design.without_modifiers(thin), wider.treated.panels)


def _dose_squares(chunk: Panel) -> Array:
    assert chunk.propensity is not None
    return gram(np.vstack([np.ones(chunk.n_rows), chunk.treatment, chunk.propensity]))


def with_expected_powers(stage: Stage) -> Stage:
    """Let the mean of each term of a curved dose bend, as it must if the dose's own is linear.

    With A = m + noise, the mean of A^2 is m^2 + a constant, and that of any g(A) is a smooth
    function of m. So the square and the cube of the fitted m join the regressors.
    """
    design = stage.design
    count = len(design.treatment_columns)
    if design.treatment.kind != "dose" or count == 1 or not stage.fits_propensity:
        return stage
    model, squares = stage.treated.model, sum_chunks(stage.treated.panels, _dose_squares)
    means = squares[0, 1:] / squares[0, 0]
    covariance = squares[1:, 1:] / squares[0, 0] - np.outer(means, means)
    whole, explained = covariance[:count, :count], covariance[count:, count:]
    mix = 1.0 * np.array([design.factors[c.codes[0]].is_column for c in design.treatment_columns])
    if not mix.any():  # the dose is not a term itself, so their best predicted mixture stands in
        mix = eigh(explained, steady(whole))[1][:, -1]
    parents = [design.columns[place] for place in model.columns]
    is_constant, spread = np.array([not each.parts for each in parents]), mix @ explained @ mix
    if not spread > 1e-12 * (mix @ whole @ mix):
        return stage
    slopes = mix @ model.params.reshape(count, -1) - is_constant * (mix @ means[:count])
    slopes, name = tuple((slopes / np.sqrt(spread)).tolist()), f"expected({design.treatment.name})"
    powers = [
        IndexPower(f"{name} ** {power}", (), parents=tuple(parents), slopes=slopes, power=power)
        for power in (2, 3)
    ]
    return stage.with_design(design.extended(powers, "propensity"))
