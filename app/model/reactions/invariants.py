"""A basis of a matrix's null space, in small whole numbers that are not negative where that is possible."""

import numpy as np
from scipy.linalg import null_space, orth
from scipy.optimize import linprog

_ROUNDING = 1e-10  # of a vector's largest entry
_MOST_MULTIPLE = 1000  # of a vector's least entry, that is tried to make all of them whole


def null_vectors(matrix: np.ndarray) -> list[np.ndarray]:
    """Each has as few entries as can be. Those without a negative entry come first."""
    rows = np.unique(_scaled(matrix[matrix.any(axis=1)]), axis=0)
    units = abs(rows).max(axis=0, initial=0)  # volumes may differ by many decades
    units[units == 0] = 1
    found = [vector / units for vector in _basis(_scaled(rows / units))]
    exact = [_whole(one) for one in found if (abs(rows @ one) <= _ROUNDING * (abs(rows) @ abs(one))).all()]
    return sorted(exact, key=lambda vector: (vector.min() < 0, np.flatnonzero(vector).tolist()))


def _scaled(rows: np.ndarray) -> np.ndarray:
    return rows / abs(rows).max(axis=1, keepdims=True, initial=0)


def _basis(rows: np.ndarray) -> list[np.ndarray]:
    space = _null_space(rows)
    found: list[np.ndarray] = []
    for signed in (False, True):
        rest = _beyond(space, found)
        while rest.size:
            if (vector := _least_vector(rows, rest[:, 0], signed)) is None:
                space = space @ _null_space(rest[:, :1].T @ space)  # all such vectors are normal to it
            else:
                found.append(vector)
            rest = _beyond(space, found)
        space = _null_space(rows)
    return found


def _null_space(rows: np.ndarray) -> np.ndarray:
    if len(rows) > rows.shape[1]:
        rows = np.linalg.qr(rows, mode="r")
    return null_space(rows, _ROUNDING) if len(rows) else np.eye(rows.shape[1])


def _beyond(space: np.ndarray, vectors: list[np.ndarray]) -> np.ndarray:
    """An orthonormal basis of what is normal to the vectors within the space."""
    return space @ _null_space(orth(np.transpose(vectors)).T @ space) if vectors else space


def _least_vector(rows: np.ndarray, direction: np.ndarray, signed: bool) -> np.ndarray | None:
    """The null vector of least 1-norm with a unit component along a direction. It is a vertex, so no
    other null vector has its entries among this one's."""
    count = len(direction)
    signs = np.hstack([np.eye(count), -np.eye(count)]) if signed else np.eye(count)
    equations = np.vstack([rows, direction]) @ signs
    for component in (1, -1):
        right = np.r_[np.zeros(len(rows)), component]
        result = linprog(np.ones(signs.shape[1]), A_eq=equations, b_eq=right, method="highs-ds")
        if result.status:
            continue
        support = np.flatnonzero(signs @ result.x)
        exact = _null_space(rows[:, support])  # the program's own solution is good to 1e-7 only
        if exact.shape[1] == 1 and abs(direction[support] @ exact[:, 0]) > _ROUNDING:
            vector = np.zeros(count)
            vector[support] = np.where(abs(exact[:, 0]) > _ROUNDING, exact[:, 0], 0)
            return vector * np.sign(vector[np.flatnonzero(vector)[0]])
    return None


def _whole(vector: np.ndarray) -> np.ndarray:
    """The least multiple in whole numbers, or else the one whose first entry is 1."""
    multiples = np.outer(np.arange(1, _MOST_MULTIPLE + 1), vector / abs(vector[vector != 0]).min())
    fitting = np.flatnonzero((abs(multiples - multiples.round()) <= _ROUNDING * abs(multiples)).all(axis=1))
    if fitting.size and abs(multiples[fitting[0]]).max() <= _MOST_MULTIPLE:
        return multiples[fitting[0]].round()
    return vector / vector[np.flatnonzero(vector)[0]]
