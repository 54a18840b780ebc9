import os
import signal

from hypothesis import settings

import fracrd  # noqa: F401  (limits the BLAS threads before NumPy loads)

os.environ.setdefault("MPLBACKEND", "Agg")
# The tests run more ranks than there are cores, so a waiting rank gives up its core.
os.environ.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1")
# Under nohup or in a shell's background these are ignored, and the tests' children would inherit that.
signal.signal(signal.SIGHUP, signal.SIG_DFL)
signal.signal(signal.SIGINT, signal.default_int_handler)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
