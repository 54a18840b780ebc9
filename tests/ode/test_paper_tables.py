import csv
from importlib.resources import files

import numpy as np
import pytest
from scipy.special import erfcx, gammainc

from fracrd import solve_ivp

ROWS = list(csv.DictReader((files("fracrd.paper") / "paper_tables.csv").read_text().splitlines()))


@pytest.mark.parametrize(
    "row", ROWS, ids=lambda row: "{table}-{sigma}-{corrections}{log2_step}".format(**row)
)
def test_case_one_to_the_printed_digits(row):
    sigma, m, step = float(row["sigma"]), int(row["corrections"]), 2.0 ** int(row["log2_step"])

    def exact(t):
        return np.exp(-sigma * t) * erfcx(np.sqrt(t))

    solution = solve_ivp(
        lambda t, y: -y - sigma**0.5 * gammainc(0.5, sigma * t),
        (0, 10),
        [1.0],
        order=0.5,
        step=step,
        tempering=sigma,
        exponents=0.5 * np.arange(1, m + 1),
        basis="power",
        starting_values=exact(step * np.arange(1, m + 1)),
    )
    errors = abs(solution.y[0] - exact(solution.t))
    found = errors.max() if row["measure"] == "max" else errors[-1]
    assert float(f"{found:.4e}") == float(row["error"])


def test_all_rows_are_there():
    assert len(ROWS) == 70


@pytest.mark.parametrize(("order", "tempering"), [(0.3, 0), (0.5, 0.5), (0.8, 2)])
def test_case_two_fast_against_direct(order, tempering):
    direct, *fast = (
        solve_ivp(
            lambda t, y: -y + y * (1 - y**2),
            (0, 5),
            [1.0],
            order=order,
            tempering=tempering,
            step=0.001,
            method=method,
        ).y
        for method in ("direct", "fast2", "fast1")
    )
    assert direct[0, -1] < 0.9
    np.testing.assert_allclose(fast, [direct, direct], rtol=0, atol=1e-11)
