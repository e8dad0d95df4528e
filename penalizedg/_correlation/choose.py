"""From the caller's `cov_struct` to a working structure."""

from collections.abc import Callable
from typing import Any

import numpy as np
from statsmodels.genmod import cov_struct as stock

from .._data.design import Design
from .._snmm.products import CrossProducts
from .._utils.checks import check_choice
from .._utils.warnings import Finding, InputWarning, warning
from .autoregressive import AutoregressiveStructure
from .base import MomentStructure, WorkingCorrelation
from .exchangeable import ExchangeableStructure
from .gee_view import pristine_copy
from .plugin import PluginAdapter, defined_at
from .tabulated import Independent, Tabulated
from .unstructured import FAST_METHODS, FastPluginStructure, UnstructuredStructure, visit_times

_BY_NAME: dict[str, Callable[[], Any]] = {
    "independence": stock.Independence,
    "exchangeable": stock.Exchangeable,
    "ar1": lambda: stock.Autoregressive(grid=False),
    "unstructured": stock.Unstructured,
}
_STOCK = (stock.Independence, stock.Exchangeable, stock.Autoregressive, stock.Unstructured)
# On a shared schedule the fullest subject has nearly every time, even where many miss visits.
_TIMES_PER_VISIT = 1.5


def is_stock(struct: Any) -> bool:
    return type(struct) in _STOCK


def is_diagonal(struct: Any) -> bool:
    return isinstance(struct, stock.Independence) and not any(
        getattr(type(struct), name, None) is not getattr(stock.Independence, name, None)
        for name in ("covariance_matrix", "covariance_matrix_solve", *FAST_METHODS)
    )


def read_struct(cov_struct: Any) -> Any:
    """Check the caller's structure, and return a copy that no fit will change."""
    if cov_struct is None or isinstance(cov_struct, str):
        name = "independence" if cov_struct is None else cov_struct.lower()
        check_choice("cov_struct", name, _BY_NAME)
        return _BY_NAME[name]()
    if isinstance(cov_struct, type):
        raise TypeError(f"cov_struct must be an instance: write {cov_struct.__name__}().")
    name = type(cov_struct).__name__
    if isinstance(cov_struct, stock.CategoricalCovStruct):
        raise ValueError(
            f"{name} is a structure for categorical outcomes, and this model is for continuous "
            "ones. Use Exchangeable, Autoregressive or Unstructured."
        )
    if any(hasattr(cov_struct, method) for method in FAST_METHODS):
        lacking = [method for method in FAST_METHODS if not hasattr(cov_struct, method)]
    else:
        lacking = [m for m in ("update", "covariance_matrix") if defined_at(cov_struct, m) is None]
        if defined_at(cov_struct, "covariance_matrix_solve") is not None:
            lacking = [method for method in lacking if method == "update"]
    if lacking:
        raise TypeError(f"The cov_struct {name} must define {' and '.join(lacking)}.")
    return pristine_copy(cov_struct)


def check_struct(
    struct: Any, design: Design, weighting: str | None, n_input_rows: int | None
) -> None:
    """Refuse a structure that does not suit the data."""
    if design.varying_weights and weighting == "gee" and not is_diagonal(struct):
        raise ValueError(
            f"weights vary within subject {design.varying_weights[0]!r}, which biases the 'gee' "
            f"weighting under {type(struct).__name__}. Pass weighting='sequential', or use the "
            "independence structure."
        )
    by_labels = isinstance(struct, stock.Equivalence) and not hasattr(struct, "pairs")
    if by_labels and len(struct.labels) != n_input_rows:
        raise ValueError(
            f"Equivalence has {len(struct.labels)} labels, but needs one for each of the "
            f"data's {n_input_rows} rows, including any that are dropped."
        )


def struct_findings(struct: Any, products: CrossProducts) -> list[Finding]:
    """Doubts about whether the times suit the structure."""
    most = int(np.max(products.sizes))
    if type(struct) is not stock.Unstructured or most == 1:
        return []
    if (count := len(visit_times(products.panels))) <= _TIMES_PER_VISIT * most:
        return []
    message = (
        f"time has {count} distinct values, but no subject has more than {most} visits, as with "
        "calendar dates. 'unstructured' takes each value as a visit of its own, so each "
        "correlation rests on few subjects. Pass the visit number as time=, or use 'ar1'."
    )
    return [warning(InputWarning, "unstructured-times", message)]


def bind(template: Any, products: CrossProducts, sequential: bool) -> WorkingCorrelation:
    """Set a structure to work on the rows of a fit."""
    kind = type(template)
    structure: MomentStructure
    if kind is stock.Independence:
        return Independent(products, template)
    if kind is stock.Exchangeable:
        structure = ExchangeableStructure(products.sizes, sequential)
    elif kind is stock.Autoregressive:
        is_default = getattr(template.dist_func, "__module__", None) == stock.__name__
        distance = None if is_default else template.dist_func
        structure = AutoregressiveStructure(products.panels, template.grid, distance, sequential)
    elif kind is stock.Unstructured:
        structure = UnstructuredStructure(products.panels, sequential)
    elif hasattr(template, FAST_METHODS[0]):
        structure = FastPluginStructure(products.panels, sequential, template)
    else:
        return PluginAdapter(products, template, sequential)
    return Tabulated(products, template, structure)
