"""Parse the formulas, find the treatment, and sort the terms into the three models."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import patsy

from .._utils.checks import quoted
from .factors import Factor, Labels, bare_column
from .survey import Survey

# A term is the codes of the factors that it multiplies; the intercept is ().
Term = tuple[str, ...]


@dataclass(frozen=True)
class Formulas:
    """The terms as written. `propensity` is None to reuse the treatment-free terms."""

    outcome: str
    terms: list[Term]
    propensity: list[Term] | None = None
    propensity_target: str | None = None

    @property
    def codes(self) -> list[str]:
        terms = [(self.outcome,), *self.terms, *(self.propensity or [])]
        return list(dict.fromkeys(code for term in terms for code in term))


@dataclass(frozen=True)
class Treatment:
    """The treatment's factor, its name in `params`, and its reference and treated values."""

    code: str
    name: str
    levels: tuple[Any, Any]


def _parse(formula: str) -> tuple[list[Term], list[Term]]:
    try:
        parsed = patsy.ModelDesc.from_formula(formula)
    except patsy.PatsyError as error:
        raise ValueError(f"Cannot read the formula: {error}") from error
    left, right = (
        [tuple(factor.code for factor in term.factors) for term in side]
        for side in (parsed.lhs_termlist, parsed.rhs_termlist)
    )
    return left, right


def parse_formulas(formula: str, propensity: str | None) -> Formulas:
    if not isinstance(formula, str):
        raise TypeError(f"formula must be a string; got {type(formula).__name__}.")
    left, right = _parse(formula)
    if len(left) != 1 or len(left[0]) != 1:
        raise ValueError("The formula needs one outcome on the left, as in 'y ~ a * (l1 + l2)'.")
    if propensity is None:
        return Formulas(left[0][0], right)
    if not isinstance(propensity, str):
        raise TypeError(
            "propensity must be a formula such as 'l1 + l2'. Known probabilities go in "
            "propensity_scores=, and a classifier in propensity_model=."
        )
    target, terms = _parse(propensity)
    if not terms:
        raise ValueError("The propensity formula has no terms; '1' is the null model.")
    return Formulas(left[0][0], right, terms, " + ".join(map(":".join, target)) or None)


def _variable(code: str, factors: dict[str, Factor]) -> str:
    """The column behind ``a``, ``C(a)`` or ``Q("a")``; any other code stands for itself."""
    if code in factors and factors[code].is_column:
        return factors[code].variables[0]
    column = bare_column(code)
    return code if column is None else column[0]


def find_treatment(
    formulas: Formulas, factors: dict[str, Factor], survey: Survey, named: str | None
) -> Treatment:
    spellings: dict[str, list[str]] = {}
    for code in dict.fromkeys(code for term in formulas.terms for code in term):
        spellings.setdefault(_variable(code, factors), []).append(code)
    if named is None:
        variable = _infer(formulas, factors, spellings, survey)
    else:
        variable = named if named in spellings else _variable(named, factors)
    if variable not in spellings:
        _refuse_transforms({variable}, [], formulas, factors)
        raise ValueError(f"The treatment {named!r} is not a term of the formula.")

    code = spellings[variable][0]
    factor, values, sample = factors[code], survey.distinct[code], survey.sample[code]
    _refuse_transforms(set(factor.variables), spellings[variable], formulas, factors)
    column = (code, code) if factor.is_column else bare_column(code)
    if column is None and not isinstance(sample, Labels) and sample.dtype != bool:
        raise _inside_transform(factor.variables[0], code)
    if len(values) != 2:
        raise ValueError(f"The treatment {_not_two_valued(variable, values)}")
    if len(spellings[variable]) > 1 and any("," in each for each in spellings[variable]):
        raise ValueError(f"Code the treatment in one way, not as {quoted(spellings[variable])}.")
    reference, treated = values
    if isinstance(sample, Labels) and sample.contrast is not None:
        contrast = sample.contrast() if isinstance(sample.contrast, type) else sample.contrast
        if not isinstance(contrast, patsy.Treatment):
            raise ValueError(f"Code the treatment with Treatment(reference), not as in {code!r}.")
        if contrast.code_without_intercept(values).matrix[0, 0]:
            treated, reference = values
    return Treatment(code, code if column is None else column[1], (reference, treated))


def _not_two_valued(variable: str, values: list[Any]) -> str:
    problem = "is constant" if len(values) == 1 else "has three or more values"
    return f"{variable!r} {problem} ({quoted(values)}), but must have exactly two values."


def _infer(
    formulas: Formulas, factors: dict[str, Factor], spellings: dict[str, list[str]], survey: Survey
) -> str:
    counts = Counter(dict.fromkeys(spellings, 0))
    counts.update(_variable(c, factors) for term in formulas.terms if len(term) > 1 for c in term)
    values = {variable: survey.distinct[codes[0]] for variable, codes in spellings.items()}
    if not counts:
        raise ValueError("The formula has no treatment. Write it as 'y ~ a * (l1 + l2)'.")
    most = max(counts.values())
    leaders = [variable for variable, count in counts.items() if count == most]
    two_valued = [variable for variable in leaders if len(values[variable]) == 2]
    if len(two_valued) > 1:
        raise ValueError(
            f"Cannot tell which of {quoted(two_valued)} is the treatment; name it with treatment=."
        )
    first = survey.sample[spellings[leaders[0]][0]]
    miscoded = not isinstance(first, Labels) and len(np.unique(first)) <= 3
    if not two_valued or (miscoded and leaders[0] not in two_valued):
        # Falling back on a two-valued covariate would silently answer another question.
        raise ValueError(
            f"The treatment appears to be {leaders[0]!r}, but "
            f"{_not_two_valued(leaders[0], values[leaders[0]])} "
            "Recode it, or name another variable with treatment=."
        )
    return two_valued[0]


def _inside_transform(variable: str, code: str) -> ValueError:
    return ValueError(
        f"The treatment {variable!r} is inside the transform {code!r}. The effect must be linear "
        f"in the treatment: transform only the covariates, and write {variable}:modifier."
    )


def _refuse_transforms(
    variables: set[str], allowed: list[str], formulas: Formulas, factors: dict[str, Factor]
) -> None:
    for code in (formulas.outcome, *(code for term in formulas.terms for code in term)):
        if code not in allowed and (inside := variables.intersection(factors[code].variables)):
            raise _inside_transform(min(inside), code)


def split_terms(
    formulas: Formulas, factors: dict[str, Factor], treatment: Treatment
) -> tuple[list[Term], list[Term], list[Term]]:
    """The treatment-free, blip and propensity terms. Blip terms lose the treatment itself."""
    variable = _variable(treatment.code, factors)
    treatment_free, blip = [], {}
    for term in formulas.terms:
        rest = tuple(code for code in term if _variable(code, factors) != variable)
        if rest == term:
            treatment_free.append(term)
        else:
            blip[frozenset(rest)] = rest
    if frozenset() not in blip:
        raise ValueError(
            f"The formula lacks the treatment's main effect. Add '+ {treatment.name}', "
            "or write its interactions with * rather than a colon."
        )
    if formulas.propensity is None:
        return treatment_free, list(blip.values()), [(), *(term for term in treatment_free if term)]

    target = formulas.propensity_target
    if target is not None and _variable(target, factors) != variable:
        raise ValueError(
            f"The propensity formula models {target!r}, but the treatment is {treatment.name!r}."
        )
    for code in (code for term in formulas.propensity for code in term):
        for role, other in (("treatment", treatment.code), ("outcome", formulas.outcome)):
            if set(factors[other].variables) <= set(factors[code].variables):
                raise ValueError(
                    f"The propensity formula uses the {role} in {code!r}. It may use only "
                    "what is known before treatment; see add_lags for earlier values."
                )
    return treatment_free, list(blip.values()), formulas.propensity
