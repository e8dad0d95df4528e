"""The one way to fit again: on other rows, or with another outcome, in one data set or several."""

from .._methods.adaptive import Adaptive
from .._methods.base import Choice
from .._stage.stage import Stage
from .._utils.workers import Workers
from .conclude import conclude
from .fitted import FittedModel
from .imputed import choose_pooled, pool_fits


def repeat(fitted: FittedModel, stages: list[Stage], refit: bool = False) -> list[Choice]:
    """The whole of `fitted`'s method on one stage, or on its version in each imputation.

    With `refit`, a selection is fitted without the penalty if that of `fitted` was.
    """
    if len(stages) > 1:
        assert isinstance(fitted.method, Adaptive)
        return choose_pooled(fitted.method, stages, Workers())
    choice = fitted.method.choose(stages[0])
    return [choice.refit() if refit and fitted.refitted else choice]


def concluded(fitted: FittedModel, choices: list[Choice]) -> FittedModel:
    """What `repeat` chose as one model, pooled if `fitted` is."""
    each, imputations = [conclude(choice) for choice in choices], fitted.imputations
    return (
        each[0] if imputations is None else pool_fits(each, imputations.filled, imputations.by_us)
    )
