"""The Cholesky factor L of a precision matrix in which most parameters belong to one station.

Such parameters meet only their own station's and a few shared ones. Eliminated first, they cause
no fill-in among themselves, so only the rest needs a dense factor. Vectors are columns.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from bayes_bivbr.extremes.jit import Array


@dataclass(frozen=True)
class Factor:
    """L = [[own_factor, 0], [link, rest_factor]], in the order own and then rest."""

    own: Array
    rest: Array
    own_factor: sparse.csr_array
    own_inverse: sparse.csr_array
    link: sparse.csr_array
    rest_factor: Array

    def _join(self, own: Array, rest: Array) -> Array:
        out = np.empty((len(own) + len(rest), own.shape[1]))
        out[self.own], out[self.rest] = own, rest
        return out

    def colour(self, x: Array) -> Array:
        """L x."""
        own, rest = x[self.own], x[self.rest]
        return self._join(self.own_factor @ own, self.link @ own + self.rest_factor @ rest)

    def whiten(self, x: Array) -> Array:
        """L' x, which is white if x has this precision."""
        own, rest = x[self.own], x[self.rest]
        return self._join(self.own_factor.T @ own + self.link.T @ rest, self.rest_factor.T @ rest)

    def solve(self, x: Array) -> Array:
        """The product of the matrix's inverse with x."""
        own = self.own_inverse @ x[self.own]
        rest = linalg.cho_solve((self.rest_factor, True), x[self.rest] - self.link @ own)
        return self._join(self.own_inverse.T @ (own - self.link.T @ rest), rest)


def sum_of_blocks(blocks: Array, places: Array, size: int) -> sparse.csr_array:
    """The sum of (n, k, k) blocks, each at the rows and columns of its row of `places` (n, k)."""
    rows, columns = np.broadcast_arrays(places[:, :, None], places[:, None])
    return sparse.csr_array((blocks.ravel(), (rows.ravel(), columns.ravel())), (size, size))


def factorise(matrix: sparse.csr_array, groups: Array) -> Factor:
    """Factorise a matrix that is 0 between parameters in different rows of `groups` (n, k)."""
    own, places = groups.ravel(), np.arange(groups.size).reshape(groups.shape)
    rest = np.setdiff1d(np.arange(matrix.shape[0]), own)
    among = matrix[own][:, own].tocoo()
    blocks = np.zeros((*groups.shape, groups.shape[1]))
    width = max(groups.shape[1], 1)
    blocks[among.row // width, among.row % width, among.col % width] = among.data
    lower = np.linalg.cholesky(blocks)
    own_inverse = sum_of_blocks(np.linalg.inv(lower), places, own.size)
    link = matrix[rest][:, own] @ own_inverse.T
    remainder = (matrix[rest][:, rest] - link @ link.T).toarray()
    return Factor(
        own,
        rest,
        sum_of_blocks(lower, places, own.size),
        own_inverse,
        link,
        np.linalg.cholesky(remainder),
    )
