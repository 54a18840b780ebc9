"""How many semantic cases of the SBML Test Suite are imported and come out right, and how many are refused.

Give it a copy of github.com/sbmlteam/sbml-test-suite. Each case runs as `fracrd import` writes it, and is
judged by the suite's own tolerances.
"""

import argparse
import csv
import logging
import re
import signal
import time
import tomllib
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
from timing import table

import fracrd
from fracrd.errors import InputError
from fracrd.expressions.formula import RESERVED
from fracrd.sbml.reading import read_sbml
from fracrd.sbml.writing import case_text

SECONDS = 20  # of CPU time for one case
# The first pattern that a refusal's message matches is its kind.
REFUSALS = {
    "package": "SBML package",
    "fast reaction": "fast reaction",
    "delay(…)": r"uses delay",
    "event whose time depends on the state": "time is not fixed|not linear in time",
    "no formula or value": "no formula|no value|no kinetic law|no stoichiometry",
    "event's value or order": "the event",
    "infinite or undefined value": "finite",
    "other": "",
}


def give_up(*_: object) -> None:
    raise TimeoutError(f"over {SECONDS} s")


def listed(text: str) -> list[str]:
    return [word.strip() for word in text.split(",") if word.strip()]


def judged(folder: Path, oldest: bool) -> tuple[str, str]:
    """The outcome, and what there is to say about it."""
    lines = next(folder.glob("*-settings.txt")).read_text().splitlines()
    settings = {key.strip(): value.strip() for key, _, value in (line.partition(":") for line in lines)}
    path = sorted(folder.glob("*-sbml-l?v?.xml"))[0 if oldest else -1]
    try:
        end = float(settings["start"] or 0) + float(settings["duration"] or 1)
        case = tomllib.loads(case_text(path, end))
    except InputError as error:
        message = str(error).removeprefix(f"{path}: ")
        return "refused: " + next(
            kind for kind, text in REFUSALS.items() if re.search(text, message)
        ), message

    rows = list(csv.reader(next(folder.glob("*-results.csv")).read_text().strip().splitlines()))
    expected = np.array(rows[1:], float)
    times = np.linspace(float(settings["start"]), end, len(expected))
    document = read_sbml(path)
    columns = {}
    for k, name in enumerate(listed(settings["variables"])):
        columns[f"column{k}"] = {"of": name + "_" * (name in RESERVED)}
        if name in listed(settings["amount"]) and (species := document.getModel().getSpecies(name)):
            columns[f"column{k}"]["of"] += f"*{species.getCompartment()}" + "_" * (
                species.getCompartment() in RESERVED
            )
    case["output"] = {"means": columns, "times": [float(f"{one:.14g}") for one in times], "fields": 0}
    try:
        summary = fracrd.solve(case).summary
    except (InputError, fracrd.RunError) as error:
        return "failed", str(error)
    found = np.transpose([summary[name][-len(times) :] for name in columns])
    allowed = float(settings["absolute"]) + float(settings["relative"]) * abs(expected[:, 1:])
    with np.errstate(all="ignore"):
        same = (found == expected[:, 1:]) | (np.isnan(found) & np.isnan(expected[:, 1:]))
        ratios = np.where(same, 0, np.nan_to_num(abs(found - expected[:, 1:]) / allowed, nan=np.inf))
    row, column = np.unravel_index(ratios.argmax(), ratios.shape)
    worst = f"{rows[0][column + 1]} at t = {times[row]:g} is {found[row, column]:.7g}, "
    worst += f"not {expected[row, column + 1]:.7g}"
    return "right" if ratios.max() <= 1 else "wrong", f"{worst}: {ratios.max():.2g} of the tolerance"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", type=Path, help="the suite's folder")
    parser.add_argument("--cases", type=int, nargs="*", help="only the cases with these numbers")
    parser.add_argument("--every", type=int, default=1, help="only one case in so many")
    parser.add_argument("--oldest", action="store_true", help="each case's lowest level, not its highest")
    parser.add_argument("--verbose", action="store_true", help="a line for every case")
    options = parser.parse_args()
    logging.getLogger("fracrd").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    folders = sorted(path.parent for path in options.suite.rglob("semantic/*/*-settings.txt"))
    if not folders:
        parser.error(f"{options.suite} has no folder semantic with cases")
    signal.signal(signal.SIGVTALRM, give_up)
    counts = Counter[str]()
    for folder in folders[:: options.every]:
        if options.cases and int(folder.name) not in options.cases:
            continue
        start = time.process_time()
        signal.setitimer(signal.ITIMER_VIRTUAL, SECONDS)
        try:
            outcome, detail = judged(folder, options.oldest)
        except Exception as error:
            outcome, detail = "crashed", repr(error)
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        counts[outcome] += 1
        if options.verbose or outcome in ("wrong", "failed", "crashed"):
            print(f"{folder.name} ({time.process_time() - start:.2f} s) {outcome}; {detail}", flush=True)
    table(["Outcome", "Cases"], [[outcome, str(count)] for outcome, count in counts.most_common()])


if __name__ == "__main__":
    main()
