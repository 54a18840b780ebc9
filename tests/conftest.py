import os

from hypothesis import settings

import fracrd  # noqa: F401  (limits the BLAS threads before NumPy loads)

os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
