"""A small clinic whose columns come in many types, and the rows that a strategy treats."""

import dask.dataframe as dd
import numpy as np
import pandas as pd

from penalizedg._questions.strategies.assigning import assigned_by

from ..decisions.common import model, study


def clinic(n=60):
    data, rng = study(n, 4), np.random.default_rng(3)
    size = len(data)
    return data.assign(
        fever=data.x > 0,
        cough=data.z > 0.3,
        smoker=rng.integers(2, size=size),
        grade=rng.integers(1, 5, size),
        tenths=(tenths := rng.choice([69, 71, 73], size)),
        sugar=(tenths / 10).astype("float32"),
        ward=rng.choice(["east", "west", "day care"], size),
        week="week " + (4 + 4 * data.visit).astype(str),
        seen=pd.Timestamp("2021-01-15") + pd.to_timedelta(30 * data.visit, "D"),
    )


DATA = clinic()
RESULTS = model(DATA).fit(0)


def on_dask(data):
    return dd.from_pandas(data, npartitions=2)


def treated(strategy, results=RESULTS):
    """The labels of the rows to which it gives the second arm."""
    (rows,) = results._analysis.courses
    source, design = rows.source, rows.stage.design
    found = assigned_by(strategy, "mine", design, source, rows.stage.panels)
    pieces = source.indexes.gather(_picked, source.rows, found)
    return sorted(label for piece in pieces for label in piece)


def _picked(index, rows, assigned):
    return index[rows][np.broadcast_to(assigned[0], len(rows)) == 1]


def where(mask):
    return DATA.index[np.asarray(mask)].tolist()
