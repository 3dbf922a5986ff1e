"""The command line.

Start-up is part of every run, so a command's module imports its heavy libraries only once it runs.
"""

import gc
import os

from stream_isvd.cli import signals

# Arrow's own allocator holds on to memory that NumPy's could use again: a sixth of a small job's.
ENVIRONMENT = {"ARROW_DEFAULT_MEMORY_POOL": "system"}


def main() -> None:
    for name, value in ENVIRONMENT.items():
        os.environ.setdefault(name, value)
    gc.set_threshold(50_000)  # imports and batches of messages make many objects, and almost no cycles
    with signals.held():
        from stream_isvd.cli.root import root

        root(prog_name="stream-isvd")
