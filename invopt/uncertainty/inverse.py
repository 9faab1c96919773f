"""The inverse of a Hessian that may be singular, and the directions in which it is."""

from collections.abc import Iterator

from invopt.errors import InputError
from invopt.uncertainty.terms import listed

import numpy as np

# The Hessian is a product of Jacobians, so its round-off hides singular values below 1e-8.
_SINGULAR = 1e-12


class Inverse:
    """The inverse of a semi-definite matrix within the directions that are free to move.

    The matrix is scaled to a unit diagonal first, so nothing here depends on units.

    Args:
        free: Marks the entries that take part.
        normals: Rows to which every direction must be orthogonal.

    Attributes:
        matrix: A generalised inverse. It is right for whatever is orthogonal to `null`.
        root: Rows such that `root.T @ root` is `matrix`.
        null: Orthonormal columns, in scaled variables, along which there is no curvature.
        undetermined: Marks the entries that move along `null`.
        pinned: Marks the entries that the normals leave no room to move.
    """

    def __init__(
        self, hessian: np.ndarray, free: np.ndarray, normals: np.ndarray | None = None
    ) -> None:
        diagonal = abs(hessian.diagonal())
        self.unit = np.where(diagonal > 0, diagonal, 1.0) ** -0.5
        basis = np.eye(len(free))[:, free]
        if normals is not None:
            basis = basis @ complement((normals * self.unit) @ basis)
        scaled = self.unit[:, None] * (hessian + hessian.T) / 2 * self.unit
        curvatures, axes = np.linalg.eigh(basis.T @ scaled @ basis)
        floor = _SINGULAR * curvatures.max(initial=1.0)
        seen, axes = curvatures > floor, basis @ axes
        self.is_indefinite = bool(curvatures.min(initial=0.0) < -1e3 * floor)
        self.root = (axes[:, seen] / curvatures[seen] ** 0.5).T * self.unit
        self.matrix = self.root.T @ self.root
        self.null = axes[:, ~seen]
        # Round-off turns the null space towards the weakest direction that is seen.
        self.blur = float(np.clip(1e-14 / curvatures[seen].min(initial=1.0), 1e-7, 1e-3))
        self.undetermined = np.linalg.norm(self.null, axis=1) > self.blur
        self.pinned = free & (np.linalg.norm(basis, axis=1) < 1e-9)

    def groups(self) -> Iterator[np.ndarray]:
        """The sets of entries that can make up for one another."""
        from scipy.sparse.csgraph import connected_components

        entries = np.flatnonzero(self.undetermined)
        lengths = np.linalg.norm(self.null[entries], axis=1, keepdims=True)
        null = self.null[entries] / lengths
        count, group = connected_components(abs(null @ null.T) > 1e-3)
        return (entries[group == number] for number in range(count))

    def check_determined(self, labels: list[str]) -> None:
        if self.undetermined.any():
            names = dict.fromkeys(np.array(labels)[self.undetermined].tolist())
            raise InputError(
                f"Neither the data nor the regularisers determine {listed(names)}"
                f"{' separately' * (len(names) > 1)}, so there is no finite error bar. Add a "
                "tikhonov term, or hold a parameter fixed."
            )


def complement(rows: np.ndarray) -> np.ndarray:
    """Orthonormal columns that span what is orthogonal to the rows."""
    lengths = np.linalg.norm(rows, axis=1)
    if not lengths.any():
        return np.eye(rows.shape[1])
    _, sizes, axes = np.linalg.svd(rows[lengths > 0] / lengths[lengths > 0, None])
    return axes[np.sum(sizes > 1e-10) :].T
