"""A mesh from a tolerance: its true error, its estimate, and what it costs.

usage: python benchmarks/mesh.py [accuracy] [corner] [spots] [picture] [indicator] [random]

Without a name, all parts but `random` run, in about three minutes. That one draws the problems of the seeded
family that are too slow for the tests. Times are processor seconds, so set-up counts and start-up does not.
"""

import runpy
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import meshio
import numpy as np
from scipy.special import erf, erfc
from timing import HERE, table

import fracrd
from fracrd.pictures.style import panels
from fracrd.simulation.mesh_monitor import MeshMonitor

Exact = Callable[[np.ndarray, np.ndarray, float], np.ndarray]
CORNER = "(x^2 + y^2)^(1/3)*sin(2/3*atan2(y - x, x + y) + pi/2)"
SPOTS = {
    "u": {
        "reaction": "2 - 3*u + u^2*v",
        "alpha": 0.8,
        "initial": "2 + 0.1*cos(pi*x/5)*cos(pi*y/10) + 0.05*cos(pi*y/4)",
    },
    "v": {"reaction": "2*u - u^2*v", "alpha": 0.8, "diffusivity": 30, "initial": 1},
}


def timed(case: dict[str, Any], **changes: Any) -> tuple[Any, float]:
    began = time.process_time()
    results = fracrd.solve(case, overrides={key.replace("__", "."): value for key, value in changes.items()})
    return results, time.process_time() - began


def rounded(row: Sequence[object]) -> list[object]:
    return [f"{cell:.3g}" if isinstance(cell, float) else cell for cell in row]


def ell(folder: Path, cells: int) -> str:
    """The square from −1 to 1, without its third quadrant."""
    x, y = (axis.ravel() for axis in np.meshgrid(*[np.linspace(-1, 1, 2 * cells + 1)] * 2))
    first = np.arange(x.size).reshape(2 * cells + 1, -1)[:-1, :-1].ravel()
    first = first[(x[first] > -1e-9) | (y[first] > -1e-9)]
    triangles = (first[:, None, None] + [[0, 1, 2 * cells + 2], [0, 2 * cells + 2, 2 * cells + 1]]).reshape(
        -1, 3
    )
    path = folder / f"ell-{cells}.vtu"
    meshio.Mesh(np.column_stack([x, y, 0 * x]), [("triangle", triangles)]).write(path)
    return str(path)


def corner(folder: Path, cells: int = 2) -> tuple[dict[str, Any], Exact]:
    def exact(x: np.ndarray, y: np.ndarray, t: float) -> np.ndarray:
        angle = np.arctan2(y - x, x + y) + 3 * np.pi / 4
        return np.hypot(x, y) ** (2 / 3) * np.sin(2 / 3 * angle)

    u = {"initial": CORNER, "boundary": {"all": {"value": CORNER}}}
    case = {"mesh": {"file": ell(folder, cells)}, "species": {"u": u}, "time": {"end": 1}}
    return case | {"output": {"times": [1]}}, exact


def problems(folder: Path) -> Iterator[tuple[str, dict[str, Any], Exact]]:
    def case(shape: str, size: float, u: dict[str, Any], times: list[float]) -> dict[str, Any]:
        tables = {"mesh": {"shape": shape, "size": size}, "species": {"u": {"initial": 0} | u}}
        return tables | {"time": {"end": times[-1]}, "output": {"times": times}}

    layer = case("interval", 1, {"boundary": {"left": {"value": 1}}}, [1e-6, 1e-5, 1e-4, 1e-3, 1e-2])
    yield "A layer over four decades", layer, lambda x, y, t: erfc(x / (2 * np.sqrt(t)))
    yield "The corner of an L", *corner(folder)
    front = {"initial": "1/(1 + exp((x - 40)/sqrt(6)))^2", "reaction": "u*(1 - u)"}
    yield (
        "A Fisher front",
        case("interval", 200, front, [10, 20, 40]),
        lambda x, y, t: (1 + np.exp((x - 40) / np.sqrt(6) - 5 * t / 6)) ** -2.0,
    )
    yield (
        "A slug",
        case("interval", 100, {"initial": "abs(x - 47) < 0.5"}, [0.01, 1]),
        lambda x, y, t: (erf((x - 46.5) / (2 * np.sqrt(t))) - erf((x - 47.5) / (2 * np.sqrt(t)))) / 2,
    )
    yield (
        "A spot in a plane",
        case("rectangle", 40, {"initial": "exp(-((x - 21)^2 + (y - 18)^2)/0.2)"}, [0.05, 1]),
        lambda x, y, t: np.exp(-((x - 21) ** 2 + (y - 18) ** 2) / (0.2 + 4 * t)) * 0.2 / (0.2 + 4 * t),
    )

    def spread(x: np.ndarray, variance: float) -> np.ndarray:
        """The integral of exp(−x²/v)/√v over v."""
        root = np.sqrt(variance)
        return 2 * root * np.exp(-(x**2) / variance) - 2 * np.sqrt(np.pi) * abs(x) * erfc(abs(x) / root)

    yield (
        "A narrow source",
        case("interval", 1, {"reaction": "exp(-((x - 0.507)/0.002)^2)"}, [1e-5, 1e-3]),
        lambda x, y, t: 0.002 / 4 * (spread(x - 0.507, 0.002**2 + 4 * t) - spread(x - 0.507, 0.002**2)),
    )


def error(results: Any, exact: Exact) -> float:
    """At the nodes and at points between them, relative to the range at each saved time."""
    nodes = results.points[results.cells.cells[:: len(results.cells.cells) // 3000 + 1]]
    between = np.vstack([0.8 * nodes[:, k] + 0.2 * nodes.mean(axis=1) for k in range(2)])
    points = np.vstack([results.points, between])
    found = np.hstack([results.fields["u"], results.at(between)["u"]])
    right = [exact(points[:, 0], points[:, 1], t) for t in results.times[1:]]
    return max(abs(one - other).max() / np.ptp(other) for one, other in zip(found[1:], right, strict=True))


def accuracy(folder: Path) -> None:
    def rows() -> Iterator[list[object]]:
        for name, case, exact in problems(folder):
            for tolerance in (1e-2, 1e-3, 1e-4):
                whole = error(timed(case, mesh__tolerance=tolerance)[0], exact)
                # The front magnifies the steps' errors up to a thousand times.
                steps = tolerance / (1e5 if "front" in name else 100)
                results = timed(case, mesh__tolerance=tolerance, time__tolerance=steps)[0]
                true, info = error(results, exact), results.info
                ratios = (true / tolerance, info["mesh_error"] / true, whole / tolerance)
                yield [
                    name,
                    f"{tolerance:g}",
                    *(f"{one:.2g}" for one in ratios),
                    info["dofs"],
                    len(info["mesh_runs"]),
                ]

    header = "Error in space ÷ tolerance", "`mesh_error` ÷ that error", "Whole error ÷ tolerance"
    table(["Problem", "Tolerance", *header, "Nodes", "Runs"], rows())


def corner_cost(folder: Path) -> None:
    case, exact = corner(folder)
    timed(case, mesh__tolerance=0.1)
    runs = {"A tolerance of 1e-3": timed(case, mesh__tolerance=1e-3)}
    runs |= {f"{cells} cells a side": timed(corner(folder, cells)[0]) for cells in (16, 32, 64)}
    rows = [(name, run.info["dofs"], error(run, exact), seconds) for name, (run, seconds) in runs.items()]
    table(["The corner of an L", "Nodes", "Error", "Seconds"], map(rounded, rows))
    growth = (rows[-1][2] / 1e-3) ** 3
    gain = growth * rows[-1][3] / rows[0][3]
    print(f"The error falls like h^(2/3), so 1e-3 takes {growth:.0f} times the last mesh's nodes.")
    print(f"If the time grows only like the nodes, the tolerance is {gain:.0f} times sooner (target: 20).")


def spots_cost(folder: Path) -> None:
    case = {
        "mesh": {"shape": "rectangle", "size": 20},
        "species": SPOTS,
        "time": {"end": 20, "tolerance": 1e-4},
    }
    case["output"] = {"every": 5}
    points = np.random.default_rng(0).uniform(0, 20, (3000, 2))
    right = timed(case, mesh__cells=24, mesh__degree=4, time__tolerance=1e-6)[0].at(points)["u"][1:]

    def row(name: str, **changes: Any) -> tuple[str, int, float, float]:
        results, seconds = timed(case, **changes)
        apart = abs(results.at(points)["u"][1:] - right).max(axis=1) / np.ptp(right, axis=1)
        return name, results.info["dofs"], float(apart.max()), seconds

    timed(case, mesh__tolerance=0.1, time__end=0.01)
    chosen = [row(f"A tolerance of {one:g}", mesh__tolerance=one) for one in (1e-2, 1e-3)]
    sizes = {3: (12, 16, 24, 32), 4: (8, 12, 16)}
    uniform = [
        row(f"{n}² cells of degree {p}", mesh__cells=n, mesh__degree=p) for p in sizes for n in sizes[p]
    ]
    table(["Turing spots", "Nodes", "Error", "Seconds"], map(rounded, chosen + uniform))
    for name, _, reached, seconds in chosen:
        if rivals := [taken for _, _, apart, taken in uniform if apart <= reached]:
            print(f"{name} takes {seconds / min(rivals):.1f} times the best that is as accurate (target: 4).")


def picture(folder: Path) -> None:
    """The plain script's own problem. It halves its cells and its step together."""
    end = 20
    u = {"reaction": "2 - 3*u + u^2*v", "alpha": 0.5, "initial": "2 + 0.01*sin(0.5*x)"}
    v = {"reaction": "2*u - u^2*v", "alpha": 0.5, "diffusivity": 17, "initial": "1 + 0.01*sin(0.5*x)"}
    case = {"mesh": {"shape": "interval", "size": 100}, "species": {"u": u, "v": v}, "time": {"end": end}}
    case["output"] = {"times": [end]}
    right = timed(case, mesh__cells=512, mesh__degree=4, time__tolerance=1e-9)[0]

    def apart(x: np.ndarray, values: np.ndarray) -> float:
        return abs(values - right.at(x)["u"][-1]).max() / np.ptp(right.fields["u"][-1])

    def plain(level: int) -> tuple[float, float]:
        steps = 250 * 2**level
        sys.argv[1:] = map(str, (1, 32 * 2**level, 2, steps, end / steps))
        began = time.process_time()
        with redirect_stdout(None):
            names = runpy.run_path(str(HERE / "plain_dolfinx.py"))
        seconds = time.process_time() - began
        return seconds, apart(names["space"].tabulate_dof_coordinates()[:, 0], names["old"][0].x.array)

    def ours(tolerance: float) -> tuple[float, float]:
        results, seconds = timed(case, mesh__tolerance=tolerance)
        return seconds, apart(results.points[:, 0], results.fields["u"][-1])

    plain(0), ours(0.1)  # these compile the forms
    tolerances = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6)
    curves = {"a plain DOLFINx script": list(map(plain, range(6))), "fracrd": list(map(ours, tolerances))}
    table(
        ["Program", "Seconds", "Error"],
        ([k, f"{s:.3g}", f"{e:.2g}"] for k, one in curves.items() for s, e in one),
    )
    with panels(HERE.parent / "docs" / "images" / "work-precision.png", 1, size=(6, 4), dpi=110) as (axes,):
        for name, curve in curves.items():
            axes.loglog(*np.transpose(curve), "o-", label=name)
        axes.annotate("the default", curves["fracrd"][1], (-8, -12), textcoords="offset points", ha="right")
        axes.set(
            xlabel="seconds, for all runs",
            ylabel="error in space and time",
            title="A Turing pattern with memory",
        )
        axes.legend()


def indicator(folder: Path) -> None:
    spent = [0.0]

    def counted(method: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            began = time.process_time()
            answer = method(*arguments)
            spent[0] += time.process_time() - began
            return answer

        return call

    for name in ("__init__", "observe"):
        setattr(MeshMonitor, name, counted(getattr(MeshMonitor, name)))

    def row(name: str, end: float) -> list[str]:
        fracrd.solve(name, overrides={"time.end": end / 10})
        spent[0] = 0
        seconds = timed(name, time__end=end)[1]
        return [name, f"{seconds:.3g}", f"{spent[0] / seconds:.1%}"]

    cases = {"brusselator-1d": 50, "brusselator-2d": 2, "spots-sphere": 2}
    table(["Case", "Seconds", "The indicator's share"], (row(*one) for one in cases.items()))


def random(folder: Path) -> None:
    sys.path.insert(0, str(HERE.parent / "tests"))
    from families.meshes import SLOW_KINDS

    def row(name: str, seed: int) -> list[object]:
        problem = SLOW_KINDS[name](np.random.default_rng(seed))
        began = time.process_time()
        share = problem.solve() / problem.allowed
        return rounded([name, seed, float(3 * share), time.process_time() - began])

    rows = (row(name, seed) for name in SLOW_KINDS for seed in range(4))
    table(["Problem", "Seed", "Whole error ÷ tolerance", "Seconds"], rows)


PARTS = {
    "accuracy": accuracy,
    "corner": corner_cost,
    "spots": spots_cost,
    "picture": picture,
    "indicator": indicator,
    "random": random,
}

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for part in sys.argv[1:] or [name for name in PARTS if name != "random"]:
            PARTS[part](Path(scratch))
