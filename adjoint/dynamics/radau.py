"""The coefficients of the Radau IIA method with five stages: order 9, L-stable, and stiffly accurate.

Within a step of length h the solution is the polynomial y + sum_k a_k theta^k, k = 1..5, that meets the
differential equation at the five nodes. In the eigenvectors of the method's matrix, here called modes,
Newton's equations for the stages fall apart into one real and two complex systems of the size of y (Hairer
and Wanner, Solving Ordinary Differential Equations II, section IV.8).
"""

import numpy as np
from numpy.polynomial import legendre

STAGES = 5
# The zeros of P5 - P4, moved to [0, 1]. The last is exactly the end of the step.
NODES = np.append((np.sort(legendre.legroots([0, 0, 0, 0, -1, 1]).real)[:-1] + 1) / 2, 1.0)
# Where the polynomial's defect is measured: just after the start, where it is largest, and near the place
# where the polynomial of a stiff state is furthest from the solution.
PROBES = np.array([1e-10, 0.43])
POINTS = STAGES + PROBES.size

_POWERS = np.arange(1, STAGES + 1)
_VALUES = NODES[:, None] ** _POWERS  # from the a_k to the stages
_SLOPES = _POWERS * NODES[:, None] ** (_POWERS - 1)  # from the a_k to h times the rates at the stages
_MATRIX = np.linalg.solve(_SLOPES.T, _VALUES.T).T

_eigenvalues, _vectors = np.linalg.eig(np.linalg.inv(_MATRIX))
_real, _first, _second = np.argsort(_eigenvalues.imag)[2:]
GAMMA = float(_eigenvalues[_real].real)
ALPHA1, BETA1 = float(_eigenvalues[_first].real), float(_eigenvalues[_first].imag)
ALPHA2, BETA2 = float(_eigenvalues[_second].real), float(_eigenvalues[_second].imag)

_pairs = [part for k in (_first, _second) for part in (_vectors[:, k].real, -_vectors[:, k].imag)]
MODES_TO_STAGES = np.column_stack([_vectors[:, _real].real, *_pairs])
STAGES_TO_MODES = np.linalg.inv(MODES_TO_STAGES)
MODES_TO_POWERS = np.linalg.solve(_VALUES, MODES_TO_STAGES)

# From an integrand at the stages: its mean over the step, and its interpolant at each probe.
QUADRATURE = np.vstack([_MATRIX[-1], _POWERS * PROBES[:, None] ** (_POWERS - 1) @ np.linalg.inv(_SLOPES)])
