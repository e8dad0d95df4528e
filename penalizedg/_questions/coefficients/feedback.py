"""The test for feedback, as a question to a fit."""

from dataclasses import dataclass

import pandas as pd

from ..._correlation.choose import is_diagonal
from ..._methods.feedback import WEIGHTINGS, compare_weightings
from ..analysis import Analysis


@dataclass(frozen=True, eq=False)
class FeedbackTest:
    """Whether the "gee" and "sequential" estimates of the blip differ.

    Attributes
    ----------
    statistic : float
        The Wald statistic of the difference.
    df : int
        Its chi-squared degrees of freedom, the number of blip terms compared. After imputation
        the p-value is that of an F test.
    pvalue : float
        A small value says that treatment affects later outcomes in a way that the
        treatment-free model misses, so that only "sequential" can be trusted.
    estimates : DataFrame
        Both unpenalized estimates, in the columns ``gee`` and ``sequential``.
    """

    statistic: float
    df: int
    pvalue: float
    estimates: pd.DataFrame

    def __repr__(self) -> str:
        return (
            f"Feedback test: chi2({self.df}) = {self.statistic:.2f}, p = {self.pvalue:.3g}\n"
            f"{self.estimates}"
        )


def feedback_test(analysis: Analysis) -> FeedbackTest:
    fitted, stage = analysis.fitted, analysis.stages[0]
    if is_diagonal(stage.settings.struct):
        raise ValueError(
            "Under independence the two weightings are the same, and feedback biases neither. "
            "Run feedback_test on a fit with a working correlation."
        )
    dropout = stage.design.study.dropout
    if stage.design.varying_weights or (dropout and not dropout.reasons):
        raise ValueError(
            "feedback_test needs the 'gee' fit, which weights that vary within a subject rule out."
        )
    stages = [each.unweighted() if dropout else each for each in analysis.stages]
    found = compare_weightings(stages, fitted.selection.kept, fitted.method.stopping, fitted.frozen)
    values = fitted.coefficients.to_user(found.params).T
    estimates = pd.DataFrame(values, fitted.params().index, WEIGHTINGS).iloc[fitted.kept_blip]
    return FeedbackTest(found.statistic, found.df, found.pvalue, estimates)
