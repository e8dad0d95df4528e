"""What kind of instrument a study has, and the refusal of one that can say nothing."""

from typing import NamedTuple

import numpy as np

from ..._attendance.visits import last_number
from ..._data.panel import Panel, sum_chunks
from ..._snmm.treatment import Separated
from ..._stage.stage import Stage
from ..._utils.checks import Array, known, quoted
from ..._utils.linalg import gram, row_dots
from ..trends.changes import n_changes
from . import tuning


class Facts(NamedTuple):
    is_once: bool
    is_one_sided: bool


def _counts(panel: Panel) -> Array:
    """The rows whose offer is not the first one, and the treated rows with none and with any."""
    panel = panel.take_rows(panel.visits.is_complete)
    offer, is_treated = known(panel.instrument)[0], panel.treatment[0] != 0
    rows = [offer != panel.at_first(offer), is_treated & (offer == 0), is_treated & (offer != 0)]
    return np.count_nonzero(rows, axis=1)


def facts_of(stage: Stage) -> Facts:
    changes, *treated = stage.panels.total(_counts)
    is_binary = known(stage.design.instrument).kind == "binary"
    return Facts(not changes, bool(is_binary and not min(treated)))


def _squares(chunk: Panel, places: Array) -> Array:
    values = [
        np.ones(chunk.n_rows),
        chunk.columns[places],
        chunk.treatment,
        known(chunk.instrument),
    ]
    return gram(np.vstack(values), chunk.weights)


def _left_of_last(squares: Array, given: Array) -> float:
    """The sum of squares of the last column that the `given` ones leave."""
    slopes = np.linalg.lstsq(squares[np.ix_(given, given)], squares[given, -1], rcond=1e-12)[0]
    return float(squares[-1, -1] - slopes @ squares[given, -1])


def _visit_sums(panel: Panel, places: Array, size: int) -> Array:
    values = np.vstack([np.ones(panel.n_rows), panel.columns[places]]) * panel.weights
    return np.array([np.bincount(panel.visits.number, each, size) for each in values])


def _moves(chunk: Panel, places: Array, means: Array) -> Array:
    """The sums of Z - pi times each column less its visit's mean, and their variances."""
    departures = chunk.columns[places] - means[:, chunk.visits.number]
    sums = chunk.units.subject_sums(departures * chunk.weights * chunk.treatment_residual)
    return np.array([sums.sum(axis=1), row_dots(sums, sums)])


def _refuse_what_follows(stage: Stage, name: str) -> None:
    """Whatever an offer made once has moved is a consequence of it, and no covariate."""
    design = stage.design
    places = np.union1d(design.treatment_free, design.propensity)
    varying, moved = places[stage.panels.total(n_changes)[places] > 0], [*design.earlier_outcomes]
    if len(varying):
        constant = design.revised(propensity=np.setdiff1d(design.propensity, varying))
        panels = Stage(constant, stage.panels, stage.settings).treated.panels
        size = 1 + last_number(panels)
        sums = panels.total(_visit_sums, varying, size)
        moves, variances = sum_chunks(panels, _moves, varying, sums[1:] / sums[0].clip(1e-300))
        is_moved = moves**2 > tuning.MOVED_Z**2 * variances + 1e-12 * design.n_rows
        moved += design.variables(varying[is_moved])
    if moved:
        raise ValueError(
            f"{quoted(dict.fromkeys(moved))} follows {name!r}, which was offered once. Adjusting "
            "for what came after the offer brings the confounding back. Leave it out of the "
            "formula, or use its value from before the offer."
        )


def check_instrument(stage: Stage, is_once: bool) -> None:
    design, name = stage.design, known(stage.design.instrument).name
    if len(design.treatment_columns) > 1:
        raise ValueError(
            f"One instrument identifies one effect, but {design.treatment.name!r} has several "
            "arms or a curved response. Compare two arms, or write the dose as a line."
        )
    places = np.union1d(design.treatment_free, design.propensity)
    squares = sum_chunks(stage.panels, _squares, places)
    least = tuning.LEAST_LEFT * _left_of_last(squares, np.array([0]))
    if _left_of_last(squares, np.array([0, len(places) + 1])) <= least:
        raise ValueError(
            f"The instrument {name!r} is the treatment {design.treatment.name!r} itself, in every "
            "row. If all took what they were given, leave instrument= out."
        )
    determined = ValueError(
        f"The covariates determine the instrument {name!r}, so nothing random is left of it. "
        "Leave out of the formula whatever repeats it, or says who was offered."
    )
    if _left_of_last(squares, np.arange(len(places) + 1)) <= least:
        raise determined
    if is_once:
        _refuse_what_follows(stage, name)
    try:
        _ = stage.treated
    except Separated as error:
        raise determined from error
