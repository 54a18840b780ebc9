import tracemalloc

import numpy as np
import pytest
from support import script

from fracrd.memory import weights
from fracrd.memory.convolution import METHODS, Convolution
from fracrd.memory.fitting import fit_kernel
from fracrd.memory.history import ModeHistory


def run(history, fields):
    sums = np.empty_like(fields)
    for field, out in zip(fields, sums, strict=True):
        history.advance(field, out)
    return sums


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("size", "steps"), [(0, 70), (1, 300), (37, 300)])
def test_advance_gives_the_next_steps_sum(method, size, steps):
    fields = np.random.default_rng(0).normal(size=(steps, size))
    history = Convolution(0.7, 0.1, 0.05, method=method).history(steps, size)
    exact, n = weights(0.7, steps + 1, step=0.1, tempering=0.05), np.arange(steps)
    np.testing.assert_allclose(
        run(history, fields), np.tril(exact[abs(n[:, None] - n) + 1]) @ fields, atol=1e-11
    )
    assert history.leading == pytest.approx(exact[0], rel=1e-11)


@pytest.mark.parametrize(("order", "rule"), [(0.5, "gngf2"), (1.5, "trapezoidal")])
def test_columns_beyond_one_tile_are_all_alike(order, rule):
    signal, scales = np.sin(np.arange(40.0))[:, None], np.linspace(1, 2, 33_001)
    kernel = fit_kernel(order, 40, step=1, rule=rule)
    expected = run(ModeHistory(kernel, 1), signal) * scales
    np.testing.assert_allclose(run(ModeHistory(kernel, scales.size), signal * scales), expected, atol=1e-11)


@pytest.mark.parametrize("method", METHODS)
def test_a_restored_history_goes_on_alike_with_its_columns_moved(method):
    fields, moved = np.random.default_rng(1).normal(size=(400, 5)), [4, 0, 2]
    first = Convolution(-1.3, 1, 0.01, method=method).history(400, 5)
    run(first, fields[:233])
    state = first.state()
    assert state["fields"].shape == (first.vectors, 5)
    assert np.shares_memory(state["fields"], first.state()["fields"])
    second = Convolution(-1.3, 1, 0.01, method=method, tolerance=1e-3).history(9, 3)
    second.restore(state | {"fields": state["fields"][:, moved]})
    later = run(second, fields[233:, moved].copy())
    np.testing.assert_allclose(later, run(first, fields[233:])[:, moved], rtol=0, atol=1e-12)
    with pytest.raises(ValueError, match="shape"):
        second.restore(state)


def test_a_step_allocates_nothing_and_checks_sizes():
    history, field, out = ModeHistory(fit_kernel(0.5, 1000, step=1), 5000), np.ones(5000), np.empty(5000)
    history.advance(field, out)
    tracemalloc.start()
    history.advance(field, out)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2000
    with pytest.raises(ValueError, match="size"):
        history.advance(field[:-1], out[:-1])


def test_idle_modes_do_not_linger_as_denormals():
    history = ModeHistory(fit_kernel(0.5, 20_000, step=1, tempering=0.1), 1)
    run(history, (np.arange(20_000) == 0)[:, None] * 1.0)
    assert not history.fields.any()


@pytest.mark.parametrize(
    ("order", "tempering", "rule", "horizons"),
    [
        (0.5, 0, "gngf2", (1, 100, 10_000)),
        (0.2, 0, "gngf2", (1000, 100_000)),
        (0.9, 0, "gngf2", (300, 310, 400, 800, 80_000)),
        (0.8, 0.001, "gngf2", (500, 50_000)),
        (1, 0, "gngf2", (3, 300)),
        (0.5, 0, "bdf6", (20, 2000)),
        (-1.4, 0, "gngf3", (100, 10_000)),
    ],
)
def test_a_refit_keeps_the_tolerance_that_it_reports(order, tempering, rule, horizons):
    births = np.unique([0, 1, horizons[0] // 2, horizons[0], horizons[-2] // 3, horizons[-2] - 1])
    lags = np.arange(horizons[-1] + 1)[:, None] - births
    fields = np.hstack([lags == 0, lags >= 0]).astype(float)
    kernels = [fit_kernel(order, steps, step=1, tempering=tempering, rule=rule) for steps in horizons]
    history, sums, done, reports = ModeHistory(kernels[0], fields.shape[1]), np.empty_like(fields), 0, []
    for kernel in kernels:
        if done:
            state, history = history.state(), ModeHistory(kernel, fields.shape[1])
            history.restore(state)
            reports.append(history.refit(kernel, done - 1))
        history.advance_many(fields[done : kernel.steps + 1], sums[done : kernel.steps + 1])
        done = kernel.steps + 1

    exact = weights(order, done + 1, tempering=tempering, rule=rule)
    running = np.cumsum(exact, dtype=np.longdouble)
    after = np.hstack([lags, lags]) >= 0
    expected = np.hstack([exact[lags + 1], running[lags + 1]])
    sums[:, births.size :] += history.leading
    error = ((abs(sums - expected) - 1e-14) / (abs(expected) + 1e-300))[after].max()
    assert error <= reports[-1] <= 1e-5
    assert reports == sorted(reports)


def test_a_refit_refuses_another_order():
    with pytest.raises(ValueError, match="same order"):
        ModeHistory(fit_kernel(0.5, 100, step=1), 1).refit(fit_kernel(0.6, 1000, step=1), 0)


VECS = """
import numpy as np
from petsc4py import PETSc
from fracrd.memory.fitting import fit_kernel
from fracrd.memory.vectors import VecHistory

like = PETSc.Vec().createMPI((7 * PETSc.COMM_WORLD.rank, 7))  # rank 0 owns nothing
history = VecHistory(fit_kernel(0.5, 100, step=1), like)
field, out, owned = np.ones(like.local_size), np.empty(like.local_size), like.owner_range
like.destroy()
for _ in range(100):
    history.advance(field, out)
history.restore(history.state())
history.refit(fit_kernel(0.5, 10_000, step=1), 100)
history.advance(field, out)
assert len(history.modes) == history.vectors
assert all(mode.owner_range == owned for mode in history.modes)
ratio, entered = 1 - history.kernel.decay[5], 101 - history.kernel.window
assert np.isclose(history.modes[5].sum(), 7 * (1 - ratio**entered) / (1 - ratio))
history.destroy()
PETSc.Sys.Print("agreed")
"""


def test_modes_are_parallel_vecs_on_the_live_block():
    assert script("-c", VECS, ranks=2).stdout.strip() == "agreed"
