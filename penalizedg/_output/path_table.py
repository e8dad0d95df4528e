"""The models along the penalty path, as the summary shows them."""

import numpy as np

from .._fitting.fitted import FittedModel
from .._methods.penalized.criteria import choose
from .._utils.checks import Array
from .formats.tables import Table
from .labels import Labels

CRITERION_LABELS = {"dric": "DRIC", "wald": "Wald", "stepwise": "Stepwise"}


def _changes(fitted: FittedModel, before: Array, after: Array, label: Labels) -> str:
    """The candidates that enter and leave from one set of coefficients to another."""
    was, now = (params[fitted.selection.candidates] != 0 for params in (before, after))
    names = np.array([label(name) for name in fitted.candidate_names])
    return " ".join([*(f"+{n}" for n in names[now & ~was]), *(f"-{n}" for n in names[was & ~now])])


def _path(fitted: FittedModel, label: Labels) -> Table:
    """One line per distinct model, at the weight where it scores best."""
    selection, criterion = fitted.selection, fitted.require_path().criterion
    path = selection.path
    supports = path.params[:, selection.candidates] != 0
    models: dict[bytes, list[int]] = {}
    for k in np.flatnonzero(path.converged):
        models.setdefault(supports[k].tobytes(), []).append(int(k))
    rows, before = [], np.zeros(len(fitted.coefficients))
    for members in models.values():
        best = members[choose(path.take(np.array(members)), selection.scores[criterion][members])]
        scores = [
            f"{values[best]:.{4 if name == 'dric' else 1}f}"
            for name, values in selection.scores.items()
        ]
        rows.append(
            [
                _changes(fitted, before, path.params[best], label) or "(none kept)",
                str(supports[best].sum()),
                f"{path.pen_wt[best]:.4f}"
                if path.pen_wt[best] >= 1e-3
                else f"{path.pen_wt[best]:.2g}",
                f"{path.df[best]:.2f}",
                *scores,
                ("start" if criterion == "stepwise" else "chosen")
                * bool(selection.chosen in members),
            ]
        )
        before = path.params[best]
    headers = [
        "Enters (+) or leaves (-)",
        "kept",
        "weight",
        "DF",
        *(CRITERION_LABELS[n] for n in selection.scores),
        "",
    ]
    return Table(rows, "l" + "r" * (len(headers) - 1), headers, "Selection path", wrap=True)


def path_parts(fitted: FittedModel, label: Labels) -> list[Table | str]:
    selection, table = fitted.selection, _path(fitted, label)
    if fitted.require_path().criterion != "stepwise":
        return [table]
    moves = _changes(fitted, selection.path.params[selection.chosen], selection.params, label)
    return [
        table,
        f"Chosen by a search from the start, and fitted unpenalized: {moves or 'no change'}",
    ]
