"""The Karush–Kuhn–Tucker (KKT) conditions on fixed active limits: how their solution moves."""

import numpy as np
from scipy.linalg.lapack import dgesdd, dsyevd

from ceo.aliases import Floats

DEPENDENT = 1e-9  # a singular value of unit normals below which one limit repeats the others
CONTRADICTION = 1e-6  # of the largest push: limits that no move meets better are being pulled apart


def tangent_space(normals: Floats) -> Floats:
    """An orthonormal basis of the moves along the limits whose gradients are these rows."""
    if not normals.size:
        return np.eye(normals.shape[1])
    lengths = np.sqrt(np.add.reduce(normals * normals, axis=1, keepdims=True))
    lengths[lengths == 0] = 1.0
    _, singular, axes, failed = dgesdd(normals / lengths)
    if failed:
        raise np.linalg.LinAlgError("The singular values of the limits' gradients did not converge.")
    return np.asarray(axes[np.count_nonzero(singular > DEPENDENT * singular[0]) :].T)


def principal_axes(matrix: Floats) -> tuple[Floats, Floats]:
    """The eigenvalues and eigenvectors of the mean of a small matrix and its transpose."""
    values, axes, failed = dsyevd((matrix + matrix.T) / 2, lower=1)  # NumPy's wrapper would take longer
    if failed:
        raise np.linalg.LinAlgError("The eigenvalues of the curvature did not converge.")
    return values, axes


def move_across(normals: Floats, pushes: Floats) -> Floats | None:
    """The shortest moves that take back each column of pushes on the limits. None if there are none."""
    moves = -np.linalg.lstsq(normals, pushes, rcond=DEPENDENT)[0]
    missed = abs(normals @ moves + pushes)
    if (missed > CONTRADICTION * abs(pushes).max(axis=0, initial=0)).any():
        return None
    return np.asarray(moves)


class ReducedHessian:
    """The Hessian of the Lagrangian in the directions that keep the limits met, the columns of `along`.

    Each direction's curvature is measured against its own diagonal entry, or against `least_size` if that
    is larger. Below the share `flat` of that, it counts as none.
    """

    def __init__(self, hessian: Floats, along: Floats, least_size: float, flat: float) -> None:
        reduced = along.T @ hessian @ along
        scales = np.maximum(abs(reduced.diagonal()), least_size) ** -0.5
        curvatures, axes = np.linalg.eigh(reduced * np.outer(scales, scales))
        directions = (along * scales) @ axes
        curved = abs(curvatures) > flat
        self.positive_definite = bool((curvatures > flat).all())
        self.flat_directions = directions[:, ~curved]
        self._root = directions[:, curved] / np.sqrt(abs(curvatures[curved]))  # of the inverse

    def move_along(self, slopes: Floats) -> Floats:
        """How the minimum moves when the gradient gains these slopes. Flat directions stay still."""
        return np.asarray(-self._root @ (self._root.T @ slopes))
