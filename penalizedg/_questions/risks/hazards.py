"""The hazards behind a risk, with the bends and the modifiers that the data clearly call for."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from ..._stage.stage import Stage
from ..._utils.checks import Array
from ..._utils.linalg import clearly_needed, gram
from ..._utils.partitions import Partitions
from ..courses.windows import Windows
from . import tuning
from .recursion import Hazards, Model, fit_hazard
from .rows import RiskRows
from .setup import (
    Terms,
    all_skips,
    deciding,
    optional,
    required,
    risk_rows,
    standardized,
    unselected,
)


def _n_deaths(rows: RiskRows) -> int:
    visits = rows.panel.visits
    return int(np.count_nonzero(visits.died & ~visits.failed))


def _sizes(rows: RiskRows) -> tuple[int, int]:
    return len(rows.panel.treatment), len(rows.modifiers)


def _last_modifiers(event: Model, count: int) -> Array:
    """The places of their slopes, shaped (treatment columns, modifiers)."""
    n_treatments, width = event.rows.gather(_sizes)[0]
    places = np.arange(len(event.root.params))[len(event.root.params) - n_treatments * width :]
    return places.reshape(n_treatments, width)[:, width - count :]


class _Offer(NamedTuple):
    """Columns that may join F, and those that may join H."""

    bends: Partitions[Array]
    modifiers: Partitions[Array]

    def added_to(self, rows: Partitions[RiskRows]) -> Partitions[RiskRows]:
        wider = rows.map(RiskRows.beside, self.bends)
        return wider.map(RiskRows.modified_by, self.modifiers).persist()


def _as_needed(rows: Partitions[RiskRows], offer: _Offer) -> tuple[Model, _Offer]:
    """The hazard with as much of the `offer` as it clearly needs, and that much."""
    event = fit_hazard(offer.added_to(rows))
    n_bends, n_modifiers = (each.gather(len)[0] for each in offer)
    n_treatments, width = event.rows.gather(_sizes)[0]
    bends = len(event.root.params) - n_treatments * width - n_bends + np.arange(n_bends)
    modifiers = _last_modifiers(event, n_modifiers)
    fit = (event.root.params, event.root.inverse, event.influences.total(gram))
    is_bent = clearly_needed(*fit, bends, tuning.OPTIONAL_Z)
    modifies = clearly_needed(*fit, modifiers.ravel(), tuning.UNSELECTED_Z)
    kept = (is_bent, modifies.reshape(modifiers.shape).any(axis=0))
    if all(map(np.all, kept)):
        return event, offer
    pairs = zip(offer, kept, strict=True)
    needed = _Offer(*(each.map(np.take, np.flatnonzero(k), 0).persist() for each, k in pairs))
    return fit_hazard(needed.added_to(rows)), needed


def _are_clear(event: Model, n_selected: int, n_after: int) -> bool:
    """Whether the fit's modifiers pass a Wald test on the log odds."""
    places = _last_modifiers(event, n_selected + n_after)[:, :n_selected].ravel()
    slopes, covariance = event.root.params[places], event.influences.total(gram)
    statistic = slopes @ np.linalg.pinv(covariance[np.ix_(places, places)]) @ slopes
    return bool(chdtrc(len(places), statistic) < tuning.MODIFIERS_PVALUE)


def adjusted_hazards(
    stage: Stage, windows: Partitions[Windows], terms: Terms, n_visits: int
) -> Hazards:
    """Given the covariates and the treatment. `stage` has the course as written.

    The later stages get more columns than the hazard. Their targets are smooth, so a needless one
    adds little noise. And treatment moves the covariates, so its effect on a later risk varies with
    whatever the hazard bends in.
    """
    panels, study = stage.panels.map(deciding, windows, terms.design).persist(), stage.design.study
    treated = Stage(terms.design, panels, stage.settings).unscored().treated
    panels, influences = treated.panels, treated.nuisance.influences(treated.panels)
    bends = standardized(panels, optional, terms).map(np.clip, -tuning.FARTHEST, tuning.FARTHEST)
    bends, skips = bends.persist(), all_skips(stage, n_visits)

    def offered(terms: Terms) -> tuple[Partitions[RiskRows], _Offer]:
        columns = standardized(panels, required, terms)
        rows = windows.map(risk_rows, panels, columns, influences, skips, terms, treated.model)
        return rows.persist(), _Offer(bends, standardized(panels, unselected, terms))

    rows, offer = offered(terms)
    event, needed = _as_needed(rows, offer)
    n_selected = len(terms.modifiers) if terms.were_selected else 0
    if n_selected and not _are_clear(event, n_selected, needed.modifiers.gather(len)[0]):
        rows, offer = offered(terms._replace(modifiers=terms.modifiers[:0]))
        event, needed = _as_needed(rows, offer)
    later = offer.added_to(rows)
    if not study.pattern.has_fixed_arms:
        later = later.map(RiskRows.modified_by, needed.bends).persist()
    models = [event]
    if event.rows.total(_n_deaths):
        models.append(fit_hazard(event.rows, of_death=True))
    return Hazards(models, later, study.outcome.ends_follow_up)
