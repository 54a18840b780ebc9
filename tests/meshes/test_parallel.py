from pathlib import Path

import pytest
from support import python


# Three ranks on two cores wait for each other at every step, so they run what depends most on the cut.
# One rank reads a file, so a few of the other programs' formats stand for all.
@pytest.mark.parametrize(
    ("ranks", "selection"),
    [
        (2, "dialects or not test_foreign"),
        (3, "restored or spectrum or partition or ties or branching or transfer"),
    ],
)
def test_collective_tests_pass_on_several_ranks(ranks, selection):
    # With mpi4py's runner a failure on one rank ends the others.
    options = ["-xq", "-n0", "-k", selection, "-p", "no:cacheprovider", "-p", "no:hypothesispytest"]
    done = python("-m", "mpi4py", "-m", "pytest", *options, Path(__file__).parent, ranks=ranks)
    assert done.stdout.count(" passed") == ranks
