"""Selected inversion in SciPy, for gain matrices that come without a measurement model."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu


def factorise(gain: sp.sparray) -> SuperLU:
    """L D L' of a positive definite matrix, in a minimum-degree order."""
    options = {"SymmetricMode": True, "Equil": False}
    return splu(sp.csc_array(gain), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)


def elimination_order(pattern: sp.sparray) -> np.ndarray:
    """The columns of a symmetric pattern in an order that keeps the fill low."""
    ones = (sp.csc_array(pattern) != 0).astype(float)
    return np.argsort(factorise(ones + sp.diags_array(ones.sum(axis=0) + 1)).perm_c)


def selected_inverse(factor: SuperLU, pattern: sp.sparray) -> sp.csr_array:
    """The inverse on ``pattern``, which covers the matrix's own, by Takahashi's recurrence."""
    order = np.argsort(factor.perm_c)
    lower, pivots, n = sp.csc_array(factor.L), factor.U.diagonal(), len(order)
    cliques = _cliques(sp.csc_array(sp.tril(sp.csr_array(pattern)[order][:, order])))
    # Each column's clique lies inside its parent's, so its block of the inverse is cut from there.
    blocks: dict[int, np.ndarray] = {}
    column = np.zeros(n)
    for j in reversed(range(n)):
        below, span = cliques[j][1:], slice(lower.indptr[j], lower.indptr[j + 1])
        block = blocks[j] = np.zeros((len(below) + 1,) * 2)
        column[below] = 0
        column[lower.indices[span]] = lower.data[span]
        if len(below):
            at = np.searchsorted(cliques[below[0]], below)
            block[1:, 1:] = blocks[below[0]][at[:, None], at]
        block[0, 1:] = block[1:, 0] = -block[1:, 1:] @ column[below]
        block[0, 0] = 1 / pivots[j] - block[0, 1:] @ column[below]
    where = order[np.concatenate(cliques)], np.repeat(order, [len(c) for c in cliques])
    half = sp.csr_array((np.concatenate([blocks[j][0] for j in range(n)]), where), shape=(n, n))
    return half + half.T - sp.diags_array(half.diagonal())


def _cliques(lower: sp.csc_array) -> list[np.ndarray]:
    """For each column, itself and then the rows that the factor has below it."""
    rows = [
        {j, *part.tolist()} for j, part in enumerate(np.split(lower.indices, lower.indptr[1:-1]))
    ]
    cliques = []
    for members in rows:
        clique = sorted(members)
        if len(clique) > 1:
            rows[clique[1]].update(clique[1:])
        cliques.append(np.array(clique))
    return cliques
