"""Standard errors from the residuals' Jacobian J: the covariance is s² (JᵀJ)⁻¹."""

import numpy as np
from scipy.stats import t as student

# J's columns, scaled to length 1, are right to about 1e-3. A smaller singular value cannot be told from 0.
_SINGULAR = 1e-3
_INVOLVED = 0.05  # a parameter's least share in a direction that the data do not see


class Uncertainty:
    """`covariance` leaves out the directions that the data do not see. Each is a group in `unseen`."""

    def __init__(self, jacobian: np.ndarray, residuals: np.ndarray) -> None:
        count, free = jacobian.shape
        lengths = np.linalg.norm(jacobian, axis=0)
        lengths[lengths == 0] = 1
        left, singular, right = np.linalg.svd(jacobian / lengths, full_matrices=False)
        seen = singular > _SINGULAR
        root = right[seen].T / singular[seen] / lengths[:, None]
        self.inverse = root @ left[:, seen].T  # J⁺
        self.covariance = root @ root.T * (residuals @ residuals) / (count - free)
        self.unseen = [np.flatnonzero(abs(direction) > _INVOLVED).tolist() for direction in right[~seen]]
        self.errors = np.sqrt(np.diag(self.covariance))
        self.errors[[k for group in self.unseen for k in group]] = np.inf
        self.quantile = float(student.ppf(0.975, count - free))
        full = right.T / np.maximum(singular, 1e-9)
        full /= np.linalg.norm(full, axis=1, keepdims=True)
        self.correlation = np.clip(full @ full.T, -1, 1)
        np.fill_diagonal(self.correlation, 1)

    def band(self, slopes: np.ndarray) -> np.ndarray:
        """Half the 95% interval of each quantity whose derivatives are a row of `slopes`."""
        return self.quantile * np.sqrt(abs(np.einsum("ij,jk,ik->i", slopes, self.covariance, slopes)))


def aic(residuals: np.ndarray, free: int) -> float:
    """Akaike's criterion for normal errors of unknown variance, less what all models of these data share."""
    count = len(residuals)
    return float(count * np.log(max(residuals @ residuals / count, np.finfo(float).tiny)) + 2 * free)
