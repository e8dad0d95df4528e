"""Let the flexible blip bend in the propensity, where one treatment is almost never given.

There an average's correction fades, and the blip answers alone. A straight blip would carry in the
slope of the rows with good overlap, with a precision that it does not have. With a bend, the rows
next to the tail decide, and the interval shows how few they are.
"""

import numpy as np
from scipy.linalg import pinvh

from .._data.formula.columns import Column
from .._data.formula.derived import IndexHinge
from .._data.panel import Panel, sum_chunks
from .._snmm.treatment import floors_of, with_reference
from .._stage.stage import Solution, Stage
from .._utils.checks import Array
from .._utils.linalg import gram, quadratic_forms
from . import tuning


def _unsupported(chunk: Panel, floors: Array) -> Array:
    """The rows' weight, and for each arm the part of it that no residual stands for."""
    assert chunk.propensity is not None
    chances = with_reference(chunk.propensity)
    lacking = np.maximum(1 - chances / floors[:, None], 0) * (chances > tuning.RULED_OUT)
    return np.vstack([np.ones(chunk.n_rows), lacking]) @ chunk.weights


def tail_bends(stage: Stage) -> list[Column]:
    """Hinges in each arm's log odds against the reference, for the tails that matter."""
    design, model, panels = stage.design, stage.treated.model, stage.treated.panels
    if design.treatment.kind == "dose" or not len(model.params):
        return []
    floors = floors_of(panels)
    weight, *lacking = sum_chunks(panels, _unsupported, floors)
    parents = tuple(design.columns[k] for k in model.columns)
    parts = tuple(dict.fromkeys(part for parent in parents for part in parent.parts))
    bends: list[Column] = []
    for arm, slopes in enumerate(model.params.reshape(len(floors) - 1, -1), 1):
        for rare, sign, side in ((arm, -1, "low"), (0, 1, "high")):
            if lacking[rare] > tuning.LEAST_UNSUPPORTED * weight:
                name = f"{side}_odds({design.treatment_columns[arm - 1].name})"
                knots = tuple((-np.log([tuning.BEND_AT * floors[rare], tuning.RULED_OUT])).tolist())
                index = tuple((sign * slopes).tolist())
                bends.append(IndexHinge(name, parts, knots, parents=parents, slopes=index))
    return bends


def _totals(chunk: Panel, columns: Array) -> Array:
    return chunk.columns[columns] @ chunk.weights


def cost_too_much(solution: Solution, added: list[Column], most: float) -> bool:
    """Whether these columns multiply the standard error of the mean blip by over the `most`.

    With c the blip's mean columns and V its covariance, that variance is c'Vc. Were their slopes b
    known, it would be less by c'V_.b V_bb^-1 V_b.c. The arms' variances are added.
    """
    table, sandwich = solution.stage.products.coefficients, solution.sandwich
    columns, arms = table.columns[table.blip], table.treatments[table.blip]
    is_added = np.array([table.design.columns[k] in added for k in columns])
    covariance = sandwich.on_blip(sandwich.influences("bias_reduced")).total(gram)
    centres = sum_chunks(solution.stage.products.panels, _totals, columns)
    centres = centres * (arms == np.unique(arms)[:, None])
    shared = centres @ covariance[:, is_added]
    whole = quadratic_forms(covariance, centres).sum()
    theirs = quadratic_forms(pinvh(covariance[np.ix_(is_added, is_added)]), shared).sum()
    return bool(whole > most**2 * (whole - theirs))
