"""Other packages' estimates on the same samples. They need the ``peers`` extra."""

from __future__ import annotations

import time
import warnings
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from penalizedg.simulation import Sample


def _features(sample: Sample) -> pd.DataFrame:
    names = sample.formula.partition("(")[2].rstrip(")").split(" + ")
    return pd.get_dummies(sample.data[names], drop_first=True).astype(float)


def _forest(sample: Sample, over: str) -> tuple[float, float, Any]:
    """EconML's defaults, with folds by subject: its doubly robust average, and the forest."""
    from econml.dml import CausalForestDML

    data, features = sample.data, _features(sample).to_numpy()
    forest = CausalForestDML(discrete_treatment=True, n_jobs=1, random_state=0)
    forest.fit(data["y"], data["a"], X=features, groups=data["id"])
    average = (forest.ate_, forest.ate_stderr_)
    if over == "treated":
        average = (forest.att_(T=1), forest.att_stderr_(T=1))
    return *(float(np.squeeze(each)) for each in average), forest


def _boosted(sample: Sample, over: str) -> tuple[float, float, Any]:
    """DoubleML's interactive model with scikit-learn's boosted trees, clustered by subject."""
    from doubleml import DoubleMLData, DoubleMLIRM
    from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

    features, options = _features(sample), {"max_depth": 3, "random_state": 0}
    clusters = "id" if sample.data["id"].duplicated().any() else None
    frame = features.join(sample.data[["y", "a", "id"]])
    data = DoubleMLData(frame, "y", "a", list(features), cluster_cols=clusters)
    trees = HistGradientBoostingRegressor(**options), HistGradientBoostingClassifier(**options)
    np.random.seed(0)  # noqa: NPY002, as it draws its folds from the global state
    found = DoubleMLIRM(data, *trees, score="ATTE" if over == "treated" else "ATE").fit()
    return float(found.coef[0]), float(found.se[0]), None


def _row_scores(forest: Any, sample: Sample) -> dict[str, Any]:
    if forest is None:
        return {"rows": None}
    found, truth = forest.effect_inference(_features(sample).to_numpy()), sample.data["effect"]
    error = float(np.sqrt(np.mean((found.point_estimate - truth) ** 2)))
    return {"rows": error, "rows covered": float(truth.between(*found.conf_int()).mean())}


def average_by(sample: Sample, name: str, over: str = "all") -> tuple[float, float, Any]:
    return {"forest": _forest, "boosted": _boosted}[name](sample, over)


def peer(sample: Sample, name: str, over: str = "all") -> dict[str, Any]:
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        start = time.process_time()
        effect, error, forest = average_by(sample, name, over)
        seconds, rows = time.process_time() - start, _row_scores(forest, sample)
    return {
        "error": effect - sample.truth.iloc[0],
        "covered": bool(abs(effect - sample.truth.iloc[0]) <= 1.96 * error),
        "seconds": seconds,
        **rows,
    }
