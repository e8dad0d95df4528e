"""What summaries and reports say of the placebo test, or of an event study's earlier trends."""

from .._fitting.fitted import FittedModel
from .._questions.courses.placebo import Placebo
from .._questions.courses.tuning import ROUTINE_ROWS
from . import blocks
from .policies import words as policy_words

_STRONG = 0.001  # a p-value that a sound analysis shows too seldom to teach anyone to ignore it


def _result(fitted: FittedModel, test: Placebo) -> str:
    statement = blocks.p_statement(test.pvalue)
    if fitted.design.n_rows > ROUTINE_ROWS:
        return f"{statement} in a sample of the subjects"
    return statement


def placebo_note(fitted: FittedModel, alpha: float) -> list[str]:
    """For a summary, which is silent on a placebo unless the test rejects strongly."""
    test = fitted.answers.placebo
    if (found := fitted.answers.event_study) is not None:
        return policy_words.notes(found, fitted.design, alpha)
    if test is None or test.pvalue >= _STRONG:
        return []
    advice = fitted.design.study.identification.placebo_advice
    return [f"Placebo test: {_result(fitted, test)}. {advice}"]


def placebo_check(fitted: FittedModel, alpha: float) -> list[str]:
    """For a report's checks, whatever the result."""
    if (found := fitted.answers.event_study) is not None:
        return [policy_words.pretrend_in_words(found, fitted.design, alpha)]
    if (test := fitted.answers.placebo) is None:
        return []
    identification = fitted.design.study.identification
    past = identification.placebo_outcomes
    sentence = f"A placebo test of the treatment's effect on {past}, which it cannot have, found"
    statement = _result(fitted, test)
    if test.pvalue >= alpha:
        return [f"{sentence} none ({statement}), though that does not prove the comparison fair."]
    if test.pvalue >= _STRONG:
        return [f"{sentence} one ({statement})."]
    return [f"{sentence} one ({statement}). {identification.placebo_advice}"]
