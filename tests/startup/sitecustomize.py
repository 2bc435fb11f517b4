"""Python runs this at the start of every process of scripts/test.sh, which puts this folder on its path.

Collecting garbage among torch's modules would take a third of a short process's time.
"""

import atexit
import gc
import os

gc.set_threshold(50_000)
atexit.register(gc.freeze)
# A forked process would otherwise copy every page of its parent as soon as it visits all objects.
os.register_at_fork(after_in_child=gc.freeze)
