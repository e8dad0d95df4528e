"""What each of some columns would add to a regression, without forming what the model leaves of it.

For an orthonormal basis Q, what is left of x and y has the product x'y - (Qx)'(Qy). The residuals
are orthogonal to Q, so their product with x is that with what is left of it.
"""

import numpy as np

from .._utils.checks import Array
from .._utils.linalg import row_dots

SPANNED = 1e-6  # the model already holds a term that has less than this share left


class Offers:
    """The last of the `columns` would each enter with a row of `beside`.

    Both are scaled to length 1 in place.
    """

    def __init__(self, columns: Array, beside: Array, basis: Array) -> None:
        for each in (columns, beside):
            each /= np.maximum(np.sqrt(row_dots(each, each)), 1e-300)[:, None]
        self._columns, self._beside, self._first = columns, beside, len(columns) - len(beside)
        self._norms, self._beside_norms = row_dots(columns, columns), row_dots(beside, beside)
        self._shared = row_dots(columns[self._first :], beside)
        self.allow_for(basis)

    def allow_for(self, basis: Array) -> None:
        """Take off what these further rows of the model's basis span."""
        spanned, beside = self._columns @ basis.T, self._beside @ basis.T
        self._norms -= row_dots(spanned, spanned)
        self._beside_norms -= row_dots(beside, beside)
        self._shared -= row_dots(spanned[self._first :], beside)

    @property
    def _slopes(self) -> Array:
        return self._shared / np.where(self._beside_norms > SPANNED, self._beside_norms, np.inf)

    def gains(self, residuals: Array) -> Array:
        """How far each column lowers the residual sum of squares, once the one beside it is in."""
        products, norms = self._columns @ residuals, self._norms.copy()
        products[self._first :] -= self._slopes * (self._beside @ residuals)
        norms[self._first :] -= self._slopes * self._shared
        return products**2 / np.where(norms > SPANNED, norms, np.inf)

    def apart(self, k: int) -> Array:
        """Column `k` less its projection on the one beside it, which holds outside the basis."""
        if (place := k - self._first) < 0:
            return self._columns[k]
        return self._columns[k] - self._slopes[place] * self._beside[place]
