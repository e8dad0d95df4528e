"""An order of the subjects that their data decide, so that no random draw depends on labels."""

import numpy as np

from .._utils.checks import Array
from .panel import Panel


def _fingerprints(panel: Panel, variables: list[Array], counted: Array) -> Array:
    """For each of the panel's `units`, a sum that only units with the same `counted` rows share.

    The stored scale depends on the order of the rows, so each variable is standardised again.
    """
    keys = np.zeros(panel.n_rows)
    for k, values in enumerate(variables if counted.any() else []):
        mean, spread = values[counted].mean(), values[counted].std()
        if spread > 1e-9 * abs(mean):
            keys += np.log(2.0 + k) * (values - mean) / spread
    # The sine and the root tell the visits apart, where a plain sum would let two trade values.
    visits = panel.positions if panel.timeline is None else panel.visits.number
    terms = np.where(counted, (2 + np.sin(keys)) * np.sqrt(2.0 + visits), 0)
    return panel.units.subject_sums(terms).round(9)


def by_data(panel: Panel) -> Array:
    """The panel's `units`, in an order that has nothing to do with how they were given.

    It goes by the outcomes and the treatments, which all imputations share. Ties go by the
    columns, then by the incomplete rows and the timeline, and last by what predicts dropout.
    """
    is_whole = (panel.weights > 0) & (panel.timeline is None or panel.visits.is_complete)
    keys = [
        _fingerprints(panel, list(panel.timeline or ()), panel.weights > 0),
        _fingerprints(panel, [panel.outcome], panel.is_measured & (panel.weights > 0)),
        _fingerprints(panel, [*panel.columns, panel.weights], is_whole),
        _fingerprints(panel, [panel.outcome, *panel.treatment], is_whole & panel.is_measured),
    ]
    if (visits := panel.follow_up) is not None:
        facts = [*visits.columns, *visits.visits, visits.is_measured]
        keys.insert(0, _fingerprints(visits, facts, visits.weights > 0))
    return np.lexsort(keys)
