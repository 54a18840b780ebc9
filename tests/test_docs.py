import re

import pytest
from support import ROOT, python

ALONE = """
import sys
assert not {"dolfinx", "petsc4py", "mpi4py"} & set(sys.modules)
"""


@pytest.mark.parametrize(
    ("page", "ranks", "check"),
    [("calculus.md", 1, ALONE), ("dolfinx.md", 2, "")],
    ids=["calculus", "dolfinx"],
)
def test_every_snippet_runs(page, ranks, check):
    snippets = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)
    assert len(snippets) >= 2
    assert not python("-c", "\n".join([*snippets, check]), ranks=ranks).stderr
