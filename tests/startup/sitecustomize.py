"""Python runs this at the start of every process of scripts/test.sh, which puts this folder on its path.

Collecting garbage among torch's modules would take a third of a short process's time.
"""

import atexit
import gc

gc.set_threshold(50_000)
atexit.register(gc.freeze)
