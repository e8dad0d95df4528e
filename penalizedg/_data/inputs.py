"""Read the caller's frame or arrays. No later stage sees them."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import patsy

from .._utils.checks import check_choice, check_count
from .._utils.partitions import Partitions
from .._utils.warnings import InputWarning, warn
from .build import Given, Specification
from .formula.dep_data import formula_columns
from .formula.factors import Factor, read_factor
from .formula.syntax import check_formula
from .formula.terms import Formulas, Term, as_coded, parse_formulas
from .known_scores import score_sources
from .reading import frames
from .reading.containers import as_array, names_as_list, only_column, table_columns
from .reading.rows import Request
from .time_column import name_of_time


def callers_names(eval_env: Any) -> Any:
    """What a formula may use beside the columns. Only a public function may call this."""
    if isinstance(eval_env, Mapping) or eval_env == -1:
        return {} if eval_env == -1 else eval_env
    return patsy.EvalEnvironment.capture(eval_env or 0, reference=2).namespace


def read_formula(formula: str, data: Any, namespace: Any, request: Request) -> Given:
    """`namespace` holds the caller's names."""
    hint = " In from_formula, groups comes before data."
    frame = data._meta if frames.is_lazy(data) else frames.as_frame(data, hint)
    spec = specify(formula, frame, namespace, request)
    if not frames.is_lazy(data):
        return Given(Partitions([frame]), spec)
    from .reading.dask import by_subject, check_nesting, joiner, with_shared_categories

    data, unordered = with_shared_categories(data, [*spec.request.variables, request.time])
    spec = replace(spec, unordered=unordered)
    parts = by_subject(data, spec.request)
    check_nesting(data, spec.request)
    return Given(parts, spec, joiner(data, spec.request))


def specify(formula: str, frame: pd.DataFrame, namespace: Any, request: Request) -> Specification:
    formulas, factors, variables = formula_variables(formula, request.propensity, frame, namespace)
    request = _with_sources(request, frame, variables, namespace)
    request, factors = _with_instrument(request, factors, frame)
    if request.treatment is not None and not isinstance(request.treatment, str):
        name = _variable_with_values(frame, variables, request.treatment)
        request = replace(request, treatment=name)
    return Specification(formulas, factors, request)


def _with_instrument(
    request: Request, factors: dict[str, Factor], frame: pd.DataFrame
) -> tuple[Request, dict[str, Factor]]:
    """It is a variable of the model, so that it is cleaned and dropped with the others."""
    if (source := request.instrument) is None:
        return request, factors
    label = frames.find_column(frame, source, "instrument").name
    name = label if isinstance(label, str) else "instrument"
    if name in request.variables:
        raise ValueError(
            f"The instrument {name!r} is in the formula too. It must not be the treatment itself, "
            "and it acts only through the treatment, so leave it out there."
        )
    request = replace(request, instrument=name, variables={**request.variables, name: source})
    return request, {**factors, name: Factor(name, (name,), is_column=True)}


def formula_variables(
    formula: str, propensity: str | None, frame: pd.DataFrame, namespace: Any
) -> tuple[Formulas, dict[str, Factor], dict[str, Any]]:
    """The terms, their factors, and each variable's column name or values."""
    columns = dict.fromkeys(frames.column_names(frame))
    for written in (formula, propensity):
        if isinstance(written, str):
            check_formula(written, columns)
    formulas = parse_formulas(formula, propensity)
    read = _factor_reader(frame, namespace)
    factors = {code: read(code) for code in formulas.codes}
    variables = {
        name: name if name in columns else only_column(namespace[name], name)
        for factor in factors.values()
        for name in factor.variables
    }
    return formulas, factors, variables


def _factor_reader(frame: pd.DataFrame, namespace: Any) -> Callable[[str], Factor]:
    def is_row_data(value: Any) -> bool:
        is_column = isinstance(value, pd.Series | pd.DataFrame | np.ndarray | list)
        is_column |= frames.library_of(value) in ("polars", "pyarrow") and hasattr(value, "shape")
        return is_column and np.shape(value) in ((len(frame),), (len(frame), 1))

    columns = dict.fromkeys(frames.column_names(frame))
    return partial(read_factor, columns=columns, namespace=namespace, is_row_data=is_row_data)


def _variable_with_values(frame: pd.DataFrame, variables: dict[str, Any], treatment: Any) -> str:
    if not len(frame):  # all that is known of a Dask frame here
        raise ValueError("treatment must be the name of a column for Dask or empty data.")
    wanted = frames.find_column(frame, treatment, "treatment").dropna()
    for name, source in variables.items():
        values = frames.find_column(frame, source, "The formula").dropna()
        if values.index.equals(wanted.index) and np.array_equal(values, wanted):
            return name
    raise ValueError("treatment matches no variable of the formula; pass the variable's name.")


def read_arrays(endog: Any, exog: Any, modifiers: Any, request: Request) -> Given:
    """Gather the arrays in a frame, and write the terms that a formula would have."""
    treatment, propensity = request.treatment, request.propensity
    index = _index_of(request, endog, exog, treatment, modifiers, propensity, request.groups)
    blank = pd.DataFrame(index=index)
    columns: dict[str, pd.Series] = {}

    def add(values: Any, role: str, default: str) -> str:
        column = frames.find_column(blank, values, role)
        label = getattr(only_column(values, role), "name", None)
        name = label if isinstance(label, str) and label else default
        if not columns.setdefault(name, column).equals(column):
            raise ValueError(f"Two different columns are named {name!r}; rename one.")
        return name

    def add_table(table: Any, role: str, prefix: str) -> list[Term]:
        if frames.library_of(table) == "polars" and hasattr(table, "columns"):
            table = frames.as_frame(table).set_axis(index)
        split = [c for c in _split(table) if not _is_ones(frames.find_column(blank, c, role))]
        return [(add(column, role, f"{prefix}{k + 1}"),) for k, column in enumerate(split)]

    def pick(table: Any, role: str, prefix: str) -> list[Term]:
        names = [table] if isinstance(table, str) else names_as_list(table)
        if not (isinstance(names, list | tuple) and all(isinstance(n, str) for n in names)):
            return add_table(table, role, prefix)
        for name in names:
            if name not in covariates:
                raise frames.unknown_column(name, covariates, role)
        return [(name,) for name in dict.fromkeys(names)]

    outcome = add(endog, "endog", "y")
    covariates = [name for (name,) in add_table(exog, "exog", "x")]
    if not isinstance(treatment, str):
        treatment = add(treatment, "treatment", "a")
    elif treatment not in covariates:
        raise frames.unknown_column(treatment, covariates, "treatment")
    covariates = [name for name in covariates if name != treatment]
    treatment_free: list[Term] = [(name,) for name in covariates]
    blip = treatment_free if modifiers is None else pick(modifiers, "modifiers", "m")
    terms = [(), *treatment_free, (treatment,), *((treatment, *term) for term in blip)]
    propensity_terms = None if propensity is None else [(), *pick(propensity, "propensity", "p")]
    formulas = Formulas(outcome, as_coded(terms), propensity_terms and as_coded(propensity_terms))
    frame = pd.DataFrame({name: column.array for name, column in columns.items()}, index=index)
    codes = {name: as_coded([(name,)])[0][0] for name in columns} | {outcome: outcome}
    factors = {code: Factor(code, (name,), is_column=True) for name, code in codes.items()}
    request = _with_sources(request, frame, {name: name for name in columns}, {})
    request, factors = _with_instrument(request, factors, frame)
    spec = Specification(formulas, factors, replace(request, treatment=treatment))
    return Given(Partitions([frame]), spec)


def _index_of(request: Request, *data: Any) -> pd.Index:
    """The first pandas argument's labels. Arrays are taken to be in that argument's order."""
    labelled = pd.Series | pd.DataFrame
    for values in data:
        if isinstance(values, labelled):
            return values.index
    for role, values in vars(request).items():
        if isinstance(values, labelled):
            index = values.index
            if not index.is_monotonic_increasing and set(index) == set(range(len(index))):
                warn(
                    f"The index of {role} numbers the rows in another order, but the data are "
                    "arrays, with no index to align it by. It was taken in the order given. Pass "
                    f"{role}.to_numpy() if that is right, and {role}.sort_index() if it is not.",
                    InputWarning,
                )
            return index
    return pd.RangeIndex(len(data[0]))


def _is_ones(column: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(column) and bool(column.eq(1).all())


def _split(table: Any) -> list[Any]:
    """The columns of a frame, a Series or an array."""
    if (columns := table_columns(table)) is not None:
        return [column for _, column in columns]
    if isinstance(table, pd.Series | pd.Categorical) or frames.library_of(table) == "polars":
        return [table]
    values = np.asarray(as_array(table))
    if values.ndim not in (1, 2):
        raise ValueError(f"Expected an array with one row per observation; got {table!r}.")
    return list(values.T) if values.ndim == 2 else [values]


def _with_sources(
    request: Request, frame: pd.DataFrame, variables: dict[str, Any], namespace: Any
) -> Request:
    """The checked request, with a source for each variable, score and column of `dep_data`."""
    if request.missing is not None:
        check_choice("missing", request.missing, ("drop", "impute", "raise"))
    if request.spline_df is not None:
        check_count("spline_df", request.spline_df, 2)
    for role in ("groups", "time", "death"):  # later questions know these by their names
        if len(frame) and (name := frames.name_in(frame, getattr(request, role), role)):
            request = replace(request, **dict[str, Any]({role: name}))
    dep_data = _dep_data_columns(frame, names_as_list(request.dep_data), namespace)
    scores = score_sources(frame, request.propensity_scores)
    request = replace(request, time_name=name_of_time(frame, request.time))
    return replace(request, variables=variables, propensity_scores=scores, dep_data=dep_data)


def _dep_data_columns(frame: pd.DataFrame, dep_data: Any, namespace: Any) -> tuple[Any, ...]:
    if dep_data is None:
        return ()
    known = frames.column_names(frame)
    if isinstance(dep_data, str):
        if dep_data in known:
            return (dep_data,)
        return formula_columns(dep_data, frame, _factor_reader(frame, namespace), namespace)
    if isinstance(dep_data, list | tuple) and len(dep_data) != len(frame):
        return tuple(dep_data)
    return tuple(_split(dep_data))
