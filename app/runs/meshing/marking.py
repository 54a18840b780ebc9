"""How often to halve each cell of a mesh. `ratios` are the cells' errors, divided by what is allowed."""

import numpy as np

from fracrd.meshes.refinement import Refinement

_FEW = 0.1  # of the cells; so few cost little, and are halved once more, which saves runs at a corner
_MOST = 2  # halvings at once; the error on a coarse mesh says little about that on a much finer one


def to_half_the_allowance(ratios: np.ndarray, degree: int) -> np.ndarray:
    """If the error falls like h^(degree + 1)."""
    halvings = np.clip(np.log2(np.maximum(2 * ratios, 1)) / (degree + 1), 0, _MOST)
    if (ratios > 0.5).mean() < _FEW:
        halvings += ratios > 1
    return halvings


def largest_cells(mesh: Refinement) -> np.ndarray:
    """Those that have been halved least."""
    return mesh.sizes > 0.6 * mesh.sizes.max()


def around_the_worst(mesh: Refinement, ratios: np.ndarray, reach: float) -> np.ndarray:
    """Bring the cells near those that are too coarse to half the size of the worst, within `reach` sizes."""
    from scipy.spatial import KDTree  # slow to import

    size = mesh.sizes[ratios.argmax()]
    centres = mesh.corners.mean(axis=1)
    near = KDTree(centres[ratios > 1]).query(centres)[0] < reach * size
    return near * np.clip(np.log2(2 * mesh.sizes / size).round(1), 0, _MOST)
