"""`| id` where the chances of treatment are known.

No level can then confound, and it serves only precision. So it is estimated from a subject's
earlier residuals alone, which today's treatment cannot have moved. That is the exchangeable
structure under the sequential weighting, and it is unbiased however long an effect lasts.
"""

from dataclasses import replace

from statsmodels.genmod.cov_struct import Exchangeable

from ..._correlation.choose import is_diagonal
from ..._data.design import Design
from ..._stage.settings import Settings
from ..._utils.warnings import remark
from .rows import why_not_within

FROM_EARLIER_VISITS = "earlier-levels"


def from_earlier_visits(settings: Settings) -> Settings:
    """Another structure that the caller chose stands, as it reads the earlier residuals too."""
    if settings.weighting == "gee":
        raise ValueError(
            "With known propensities, the bar takes each subject's level from their earlier "
            "visits, but weighting='gee' reads the later ones too. Leave one of the two out."
        )
    struct = Exchangeable() if is_diagonal(settings.struct) else settings.struct
    return replace(settings, struct=struct, weighting="sequential", given_struct=True)


def noted(design: Design) -> Design:
    if reason := why_not_within(design.study):
        raise ValueError(reason)
    message = (
        "The chances of treatment are known, so no subject's level can confound the effect. For "
        "precision, each one's was estimated from their earlier visits, by the working correlation."
    )
    return replace(design, findings=[*design.findings, remark(FROM_EARLIER_VISITS, message)])
