"""How far a row's effect may lie from the selected model's, through the terms that were dropped.

The selected modifiers x already carry whatever of the dropped ones d they predict. The rest of d
has the covariance R = S_dd - S_dx S_xx^-1 S_xd over the rows. If the average over models gives the
dropped slopes the mean m and the covariance V, the mean square of what they add to a row is

    m' R m + trace(R V).

The first part is what the data show, and the second what they cannot rule out. The second is there
even if nothing modifies the effect. So the sum counts only once the first is a fair share of it,
and only as far as it stands out from the sampling variance that the rows' effects have anyway.
"""

from dataclasses import dataclass

import numpy as np

from ..._data.design import Design
from ..._data.panel import Panel, sum_chunks
from ..._fitting.fitted import FittedModel
from ..._stage.stage import Stage
from ..._utils.checks import Array
from ..._utils.linalg import gram
from ..._utils.partitions import add_all
from . import tuning
from .slopes import Slopes


@dataclass(frozen=True, eq=False)
class LeftOut:
    """The two parts, and the rows' mean `sampling` variance.

    Each has an entry for each pair of treatment columns, on the stored scale.
    """

    shown: Array
    unsure: Array
    sampling: Array

    def variance(self, step: Array) -> float:
        """What each row's variance gains, for the effect of this `step` in the treatment."""
        shown = step @ self.shown @ step
        total = shown + step @ self.unsure @ step
        excess = total - tuning.OVERLOOKED * step @ self.sampling @ step
        if excess <= 0:
            return 0.0
        counted = np.interp(shown / total, tuning.SHOWN_SHARES, (0, 1))
        return float(tuning.EXCESS_FACTOR * counted * excess)


def _squares(chunk: Panel, design: Design, places: Array) -> Array:
    return gram(design.complete(chunk).columns[places], chunk.weights)


def left_out(fitted: FittedModel, stages: list[Stage], slopes: Slopes) -> LeftOut:
    """`stages` has the rows of each imputation."""
    kept = fitted.coefficients.subset(fitted.kept_blip)
    design, places = slopes.within(fitted.design)
    is_dropped = ~np.isin(places, kept.columns)
    columns = np.append(kept.columns, places[is_dropped])
    sums = add_all(sum_chunks(each.products.panels, _squares, design, columns) for each in stages)
    # The first column is the main effect's constant, so the regression on x also centres d.
    moments, x, d = sums / sums[0, 0], slice(len(kept)), slice(len(kept), None)
    regression = np.linalg.lstsq(moments[x, x], moments[x, d], rcond=None)[0]
    rest = moments[d, d] - moments[d, x] @ regression
    posterior = slopes.posterior()
    mean, spread = posterior.mean[is_dropped], posterior.covariance[np.ix_(is_dropped, is_dropped)]

    def by_treatment(products: Array, treatments: Array) -> Array:
        belongs = np.eye(len(design.treatment_columns))[treatments]
        return belongs.T @ products @ belongs

    return LeftOut(
        shown=by_treatment(rest * np.outer(mean, mean), slopes.treatments[is_dropped]),
        unsure=by_treatment(rest * spread, slopes.treatments[is_dropped]),
        sampling=by_treatment(moments[x, x] * fitted.blip_covariance, kept.treatments),
    )
