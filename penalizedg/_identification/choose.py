"""The assumption that a model's arguments ask for."""

from .._data.reading.rows import Request
from .._study.identification import Identification
from .._utils.checks import check_choice
from .instrument.assumption import Instrument
from .levels.assumption import OwnLevels
from .no_confounding import NoConfounding
from .trends.assumption import ParallelTrends


def identification_of(request: Request) -> Identification:
    check_choice("assume", request.assume, ("no_confounding", "parallel_trends"))
    if request.instrument is not None:
        if request.assume == "parallel_trends" or request.own_levels:
            raise ValueError(
                "An instrument identifies the effect by itself, so leave out assume= and any bar."
            )
        return Instrument()
    if request.assume == "parallel_trends":
        return ParallelTrends()  # whose changes remove each subject's level, with or without a bar
    if request.own_levels and request.propensity_scores is None:
        return OwnLevels()
    return NoConfounding(is_randomised=request.propensity_scores is not None)
