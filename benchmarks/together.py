"""Whether random cases that mix all features keep their totals, and give one answer however they are run.

The cases and the checks are those of `tests/together`. Each fault is printed as one line.
"""

import argparse
import json
import math
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path
from typing import Any

import tomli_w
from timing import table

TESTS = Path(__file__).parents[1] / "tests"
sys.path.insert(0, str(TESTS))
from standby import Standby  # noqa: E402
from support import command_line  # noqa: E402
from together.cases import draw  # noqa: E402
from together.checks import COMPARISONS, faults, usual_comparisons  # noqa: E402


class Launcher:
    """One launch for each number of ranks serves all cases, until one of them hangs or crashes."""

    def __init__(self, folder: Path, limit: float) -> None:
        self.path = folder / "job.json"
        self.limit = limit
        self.standing: dict[int, Standby] = {}
        self.seconds = 0.0

    def __call__(self, job: dict[str, Any], ranks: int) -> Any:
        if ranks not in self.standing or not self.standing[ranks].alive:
            self.standing[ranks] = Standby(command_line(ranks=ranks), ranks)
        self.path.write_text(json.dumps(job))
        words = [str(TESTS / "together" / "worker.py"), str(self.path)]
        try:
            done = self.standing[ranks].run(words, self.path.parent, self.limit)
        except subprocess.TimeoutExpired:
            del self.standing[ranks]
            return {"failure": f"no end within {self.limit:g} s on {ranks} rank(s)"}
        if done.returncode:
            return {"failure": f"crash on {ranks} rank(s): {' '.join(done.stderr.split())[-600:]}"}
        outcome = json.loads(self.path.with_suffix(".out").read_text())
        self.seconds += outcome.get("seconds", 0)
        return outcome


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=500)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--seeds", type=int, nargs="+", help="run these in place of a range")
    parser.add_argument(
        "--limit", type=float, default=120, help="the seconds after which a run counts as hung"
    )
    parser.add_argument("--minutes", type=float, default=math.inf, help="begin no seed after so long")
    parser.add_argument("--all", action="store_true", help="make every comparison for each seed")
    parser.add_argument("--without", nargs="+", choices=COMPARISONS, default=[], help="leave these out")
    parser.add_argument("--show", action="store_true", help="print the cases, and run nothing")
    options = parser.parse_args()
    seeds = options.seeds or range(options.first_seed, options.first_seed + options.count)
    if options.show:
        print(*(tomli_w.dumps(draw(seed).case) for seed in seeds), sep="\n\n")
        return
    made: Counter[str] = Counter()
    failed: Counter[str] = Counter()
    seconds = {}
    deadline = time.monotonic() + 60 * options.minutes
    with tempfile.TemporaryDirectory() as folder:
        launcher = Launcher(Path(folder), options.limit)
        try:
            for seed in seeds:
                if time.monotonic() > deadline:
                    break
                wanted = COMPARISONS if options.all else usual_comparisons(seed)
                comparisons = [name for name in wanted if name not in options.without]
                launcher.seconds = 0
                found = faults(seed, comparisons, launcher)
                seconds[seed] = launcher.seconds
                made.update(["base", *comparisons])
                failed.update({fault.partition(":")[0] for fault in found})
                for fault in found:
                    print(f"seed {seed}, {fault}", flush=True)
        finally:
            for standby in launcher.standing.values():
                standby.close()
    table(["Check", "Cases", "Failed"], [[name, made[name], failed[name]] for name in ("base", *COMPARISONS)])
    slowest = sorted(seconds, key=lambda seed: -seconds[seed])[:5]
    print(f"CPU time of the first rank: {sum(seconds.values()):.0f} s; the slowest seeds:", end=" ")
    print(*(f"{seed} ({seconds[seed]:.1f} s)" for seed in slowest), sep=", ")
    sys.exit(bool(failed))


if __name__ == "__main__":
    main()
