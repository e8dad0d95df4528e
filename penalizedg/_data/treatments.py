"""Find the treatment and its kind, and sort the terms into the three models."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import patsy

from .._utils.checks import level_label, quoted
from .formula.columns import Column
from .formula.factors import Categories, Factor, bare_column
from .formula.terms import Formulas, Term
from .survey import Survey

MAX_ARMS = 20  # more is a dose or an identifier that was read as labels


@dataclass(frozen=True)
class Treatment:
    """The treatment's factor, its name in `params`, and its levels with the reference first.

    `kind` is "binary", "arms" or "dose". A dose has no levels, and `curve` lists its factors,
    such as ``dose`` and ``I(dose ** 2)``.
    """

    code: str
    name: str
    levels: tuple[Any, ...]
    kind: str = "binary"
    curve: tuple[str, ...] = ()

    @property
    def labels(self) -> list[str]:
        """The levels as a reader would write them: 1, not 1.0."""
        return [level_label(level) for level in self.levels]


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
        if dose := _find_dose(variable, formulas, factors, survey):
            return dose
    if variable not in spellings:
        _refuse_transforms({variable}, [], formulas, factors)
        raise ValueError(f"The treatment {named!r} is not a term of the formula.")

    code = spellings[variable][0]
    factor, values, sample = factors[code], survey.distinct[code], survey.sample[code]
    _refuse_transforms(set(factor.variables), spellings[variable], formulas, factors)
    column = (code, code) if factor.is_column else bare_column(code)
    if column is None and not isinstance(sample, Categories) and sample.dtype != bool:
        raise _inside_transform(factor.variables[0], code)
    if len(values) == 1:
        raise ValueError(f"The treatment {_not_two_valued(variable, values)}")
    if len(values) > MAX_ARMS:
        raise ValueError(
            f"The treatment {variable!r} has {len(values)} levels, and the limit is {MAX_ARMS} "
            "arms. Merge levels, or make it numeric and name it with treatment= to fit a dose."
        )
    if len(spellings[variable]) > 1 and any("," in each for each in spellings[variable]):
        raise ValueError(f"Code the treatment in one way, not as {quoted(spellings[variable])}.")
    reference = 0
    if isinstance(sample, Categories) and sample.contrast is not None:
        contrast = sample.contrast() if isinstance(sample.contrast, type) else sample.contrast
        if not isinstance(contrast, patsy.Treatment):
            raise ValueError(f"Code the treatment with Treatment(reference), not as in {code!r}.")
        reference = int(contrast.code_without_intercept(values).matrix.sum(axis=1).argmin())
    levels = (values[reference], *values[:reference], *values[reference + 1 :])
    kind = "binary" if len(levels) == 2 else "arms"
    return Treatment(code, code if column is None else column[1], levels, kind)


def _find_dose(
    variable: str, formulas: Formulas, factors: dict[str, Factor], survey: Survey
) -> Treatment | None:
    """The named treatment as a dose, if it is numeric and has more than two values."""
    reads = factors[variable].variables if variable in factors else (variable,)
    codes = dict.fromkeys(code for term in formulas.terms for code in term)
    curve = [code for code in codes if len(reads) == 1 and factors[code].variables == reads]
    labelled = [code for code in curve if isinstance(survey.sample[code], Categories)]
    if all(code in labelled or len(survey.distinct[code]) <= 2 for code in curve):
        if curve and variable not in (_variable(code, factors) for code in curve):
            raise ValueError(
                f"The treatment {variable!r} is inside the transform {curve[0]!r}, which makes "
                "levels of it. Levels, such as bands of a dose, are arms: make them a column of "
                "the data, and name that column in the formula and in treatment=."
            )
        return None
    if labelled:
        raise ValueError(
            f"The treatment {reads[0]!r} is both a dose and, in {labelled[0]!r}, a set of arms. "
            "Write it in one way."
        )
    _refuse_transforms(set(reads), curve, formulas, factors)
    return Treatment(curve[0], reads[0], (), "dose", tuple(curve))


def find_instrument(name: str, survey: Survey) -> Treatment:
    """It is coded as a treatment is: as yes or no, or as a number."""
    values, is_text = survey.distinct[name], isinstance(survey.sample[name], Categories)
    if len(values) == 2:
        return Treatment(name, name, tuple(values))
    if len(values) == 1 or is_text:
        raise ValueError(
            f"The instrument {_not_two_valued(name, values)} It must be yes or no, or a number "
            "that varies."
        )
    return Treatment(name, name, (), "dose", (name,))


def code_treatment(treatment: Treatment, survey: Survey) -> list[list[Column]]:
    """The treatment's columns A, in one list for each of the blips that `split_terms` gives."""
    if treatment.kind == "dose":
        return [_dose_columns(code, survey.sample[code]) for code in treatment.curve]
    names = [f"{treatment.code}[T.{level}]" for level in treatment.levels[1:]]
    if treatment.kind == "binary":
        names = [treatment.name]
    indicators = zip(names, np.eye(len(treatment.levels))[1:].tolist(), strict=True)
    return [[Column(name, ((treatment.code, tuple(row)),)) for name, row in indicators]]


def _dose_columns(code: str, sample: Any) -> list[Column]:
    """A dose is scaled but not centred: the blip vanishes where its columns do.

    The columns of a spline such as ``cr`` add up to 1, and a constant is no effect. So the first
    is left out, as ``bs`` does, and the blip vanishes at the lowest knot.
    """
    units = 2.0 ** np.frexp(np.std(sample, axis=0))[1]
    first = int(len(units) > 1 and np.allclose(sample.sum(axis=1), 1, rtol=0, atol=1e-9))
    return [
        Column(f"{code}[{k}]" if len(units) > 1 else code, ((code, k),), unit=float(units[k]))
        for k in range(first, len(units))
    ]


def _not_two_valued(variable: str, values: list[Any]) -> str:
    problem = "is constant" if len(values) == 1 else "has three or more values"
    return f"{variable!r} {problem} ({quoted(values)})."


def _leaders(formulas: Formulas, factors: dict[str, Factor]) -> list[str]:
    """The variables that are in the most interactions, in the formula's order."""
    counts: Counter[str] = Counter()
    for term in formulas.terms:
        for code in term:
            counts[_variable(code, factors)] += len(term) > 1
    return [variable for variable, count in counts.items() if count == max(counts.values())]


def _infer(
    formulas: Formulas, factors: dict[str, Factor], spellings: dict[str, list[str]], survey: Survey
) -> str:
    values = {variable: survey.distinct[codes[0]] for variable, codes in spellings.items()}
    if not spellings:
        raise ValueError("The formula has no treatment. Write it as 'y ~ a * (l1 + l2)'.")
    leaders = _leaders(formulas, factors)
    interacts = any(len(term) > 1 for term in formulas.terms)
    two_valued = [variable for variable in leaders if len(values[variable]) == 2]
    if len(two_valued) > 1:
        raise ValueError(
            f"Cannot tell which of {quoted(two_valued)} is the treatment; name it with treatment=."
        )
    first = survey.sample[spellings[leaders[0]][0]]
    if interacts and not two_valued and isinstance(first, Categories):
        return leaders[0]
    miscoded = not isinstance(first, Categories) and len(np.unique(first)) <= 3
    if not two_valued or (miscoded and leaders[0] not in two_valued):
        # Falling back on a two-valued covariate would silently answer another question.
        raise ValueError(
            f"The treatment appears to be {leaders[0]!r}, but "
            f"{_not_two_valued(leaders[0], values[leaders[0]])} "
            "Recode it, or name the treatment with treatment=: a numeric one is then a dose, and "
            "one in C() has an effect for each level."
        )
    rival = _written_as_treatment(formulas, factors, two_valued[0]) if interacts else None
    if rival is not None and len(values[rival]) == 2:
        raise ValueError(
            f"The formula begins as if {rival!r} were the treatment, but {two_valued[0]!r} is in "
            f"more interactions. Say which it is: treatment={rival!r}, or "
            f"treatment={two_valued[0]!r}."
        )
    if two_valued[0] != leaders[0]:
        raise ValueError(
            f"Of the variables that could be the treatment, {leaders[0]!r} comes first, but only "
            f"{two_valued[0]!r} has two values. Say which it is: treatment={two_valued[0]!r}, or "
            f"treatment={leaders[0]!r}."
        )
    return two_valued[0]


def _written_as_treatment(
    formulas: Formulas, factors: dict[str, Factor], chosen: str
) -> str | None:
    """Another variable that leads the first interaction, as a does in ``a * b + b * x``.

    In ``(a + x) * b`` it does not count, as b was crossed with all of its partners at once.
    """
    terms = [[_variable(code, factors) for code in term] for term in formulas.terms]
    place = next(k for k, term in enumerate(terms) if len(term) > 1)
    partners = {name for term in terms if chosen in term for name in term}
    if terms[place][0] == chosen or partners <= {name for term in terms[:place] for name in term}:
        return None
    return terms[place][0]


def _inside_transform(variable: str, code: str) -> ValueError:
    return ValueError(
        f"The treatment {variable!r} is inside the transform {code!r}. The effect must be linear "
        f"in the treatment: transform only the covariates, and write {variable}:modifier. "
        "Only a dose named with treatment= may have transforms of its own."
    )


def _refuse_transforms(
    variables: set[str], allowed: list[str], formulas: Formulas, factors: dict[str, Factor]
) -> None:
    for code in (formulas.outcome, *(code for term in formulas.terms for code in term)):
        if code not in allowed and (inside := variables.intersection(factors[code].variables)):
            raise _inside_transform(min(inside), code)


def _is_spanned(term: Term, terms: list[Term], survey: Survey) -> bool:
    """Whether patsy's columns for `terms` span `term`: one is it times categorical factors."""
    return any(
        set(term) <= set(other)
        and all(isinstance(survey.sample[code], Categories) for code in set(other) - set(term))
        for other in terms
    )


def split_terms(
    formulas: Formulas, factors: dict[str, Factor], treatment: Treatment, survey: Survey
) -> tuple[list[Term], list[list[Term]], list[Term]]:
    """The treatment-free terms, the blips, and the propensity terms.

    A dose has a blip for each factor of its curve. Blip terms lose the treatment itself.
    Where the treatment is categorical, patsy gives ``a:l1`` a slope for every level, the
    reference included, so that ``a / l1`` and ``0 + a`` have treatment-free terms unwritten.
    """
    variable = treatment.name if treatment.curve else _variable(treatment.code, factors)
    treatment_free = []
    implied = []
    multipliers = treatment.curve or [treatment.name]
    blips: dict[str, dict[frozenset[str], Term]] = {code: {} for code in multipliers}
    for term in formulas.terms:
        treated = [c for c in term if c in treatment.curve or _variable(c, factors) == variable]
        rest = tuple(code for code in term if code not in treated)
        if treatment.curve and len(treated) > 1:
            raise ValueError(f"{':'.join(term)!r} multiplies the dose by itself; use one I(...).")
        if treated:
            blips[treated[0] if treatment.curve else treatment.name][frozenset(rest)] = rest
            if isinstance(survey.sample[treated[0]], Categories):
                implied.append(rest)
        else:
            treatment_free.append(term)
    for term in implied:
        if not _is_spanned(term, treatment_free, survey):
            treatment_free.append(term)
    for name, blip in blips.items():
        if frozenset() not in blip:
            raise ValueError(
                f"The formula lacks the treatment's main effect. Add '+ {name}', "
                "or write its interactions with * rather than a colon."
            )
    blip_terms = [list(blip.values()) for blip in blips.values()]
    if formulas.propensity is None:
        return treatment_free, blip_terms, [(), *(term for term in treatment_free if term)]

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
    return treatment_free, blip_terms, formulas.propensity
