"""Sharpen a treatment that is randomised at each visit, by the mean of the earlier residuals.

Today's draw cannot have moved those, so taking them off removes noise and adds no bias. The
exchangeable structure does that under the sequential weighting. With a correlation c, the k earlier
residuals explain the share  k c^2 / (1 + (k - 1) c)  of the next one's variance.
"""

import numpy as np
from statsmodels.genmod.cov_struct import Exchangeable

from .._data.panel import Panel
from .._learning.revising import without_thin
from .._stage.stage import Stage
from .._study.identification import Topic
from .._study.outcome import Repeated
from .._study.pattern import Switching
from .._utils.warnings import Finding, remark
from . import tuning


def _may_sharpen(stage: Stage) -> bool:
    settings, study = stage.settings, stage.design.study
    if not settings.known_scores or settings.given_struct or settings.weighting == "gee":
        return False
    if not study.identification.covers(Topic.WORKING_CORRELATION):
        return False
    return isinstance(study.pattern, Switching) and isinstance(study.outcome, Repeated)


def _explained(panel: Panel, correlation: float) -> float:
    earlier = panel.positions[panel.weights > 0]
    return float(np.sum(earlier * correlation**2 / (1 + (earlier - 1) * correlation)))


def sharpening(stage: Stage) -> Finding | None:
    """What to say if the exchangeable structure is worth taking, and otherwise None."""
    if not _may_sharpen(stage):
        return None
    stage = without_thin(stage).with_settings(struct=Exchangeable(), weighting="sequential")
    products = stage.products
    if products.n_subjects < tuning.SUBJECTS_TO_SHARPEN:
        return None
    (correlation,) = stage.working(frozen=True).systems(products.initial[None]).dependence
    if correlation <= 0:
        return None
    share = stage.panels.total(_explained, correlation) / products.n_rows
    if share < tuning.WORTH_SHARPENING:
        return None
    message = (
        f"The mean of a subject's earlier residuals predicts about {share:.0%} of the noise, so it "
        "was taken off, by the exchangeable structure. Randomisation keeps that unbiased. "
        "cov_struct='independence' fits without."
    )
    return remark("sharpened", message)
