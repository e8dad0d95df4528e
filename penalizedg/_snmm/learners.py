"""Fit a scikit-learn estimator with the names and the weights that it can take."""

import re
from collections.abc import Iterable
from typing import Any

from .._utils.checks import Array

# LightGBM and XGBoost refuse these characters in a feature's name, and LightGBM prints as it does.
_UNSAFE = re.compile(r"""[][{}<:,"\s]""")
_PARTICULAR = ("lightgbm", "xgboost")


def feature_names(names: list[str], parts: Iterable[Any]) -> list[list[str]]:
    """The spellings to try in turn. A step may choose its columns by the formula's own names."""
    taken, safe = set(names), []
    for name in names:
        if _UNSAFE.search(name):
            name = _UNSAFE.sub("_", name)
            while name in taken:
                name += "_"
            taken.add(name)
        safe.append(name)
    if safe == names:
        return [names]
    modules = {base.__module__.partition(".")[0] for part in parts for base in type(part).__mro__}
    return [names, safe] if modules.isdisjoint(_PARTICULAR) else [safe, names]


def fit_weighted(model: Any, features: Any, target: Array, weights: Array) -> None:
    import sklearn

    is_routed = sklearn.get_config().get("enable_metadata_routing")
    keyword = "sample_weight" if is_routed else _weight_keyword(model)
    try:
        model.fit(features, target, **{keyword: weights})
    except (TypeError, ValueError) as error:
        if not re.search("sample.weight|metadata", str(error)):
            raise
        raise ValueError(
            f"weights= cannot be passed to the last step of {model!r}. Use an estimator that takes "
            f"sample_weight: alone, at the end of a pipeline, or in a search over either. It said: "
            f"{error}"
        ) from error


def _weight_keyword(model: Any) -> str:
    """A pipeline takes the weights under its last step's name, and a search passes them on."""
    from sklearn.utils.validation import has_fit_parameter

    if hasattr(model, "steps"):
        name, last = model.steps[-1]
        return f"{name}__{_weight_keyword(last)}"
    if not hasattr(model, "fit") or has_fit_parameter(model, "sample_weight"):
        return "sample_weight"  # a step that is no estimator is filled in by a search's grid
    if not any(has_fit_parameter(model, k) for k in ("params", "fit_params", "kwargs")):
        raise ValueError(f"weights= needs a classifier that takes sample_weight, unlike {model!r}.")
    inner = getattr(model, "estimator", getattr(model, "regressor", None))
    return _weight_keyword(inner) if hasattr(inner, "steps") else "sample_weight"
