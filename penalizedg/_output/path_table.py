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
    path, criteria = selection.path, selection.scores
    supports = path.params[:, selection.candidates] != 0
    models: dict[bytes, list[int]] = {}
    for k in np.flatnonzero(path.converged):
        models.setdefault(supports[k].tobytes(), []).append(int(k))
    rows, before = [], np.zeros(len(fitted.coefficients))
    for members in models.values():
        best = members[choose(path.take(np.array(members)), criteria[criterion][members])]
        changes = _changes(fitted, before, path.params[best], label) or "(none kept)"
        weight = format(path.pen_wt[best], ".4f" if path.pen_wt[best] >= 1e-3 else ".2g")
        scores = [format(v[best], ".4f" if k == "dric" else ".1f") for k, v in criteria.items()]
        mark = ""
        if selection.chosen in members:
            mark = "start" if criterion == "stepwise" else "chosen"
        kept, before = str(supports[best].sum()), path.params[best]
        rows.append([changes, kept, weight, f"{path.df[best]:.2f}", *scores, mark])
    names = [CRITERION_LABELS[name] for name in criteria]
    headers = ["Enters (+) or leaves (-)", "kept", "weight", "DF", *names, ""]
    return Table(rows, "l", headers, "Selection path", wrap=True)


def path_parts(fitted: FittedModel, label: Labels) -> list[Table | str]:
    selection, table = fitted.selection, _path(fitted, label)
    if fitted.require_path().criterion != "stepwise":
        return [table]
    moves = _changes(fitted, selection.path.params[selection.chosen], selection.params, label)
    note = f"Chosen by a search from the start, and fitted unpenalized: {moves or 'no change'}"
    return [table, note]
