"""The memory budget. A job that saves and stops is better than one that the kernel kills."""

import ctypes
import os
import resource
import sys
from contextlib import suppress
from pathlib import Path
from time import monotonic

from stream_isvd.errors import StreamIsvdError
from stream_isvd.model.model import Model

DEFAULT_SHARE = 0.9
CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
INTERVAL = 0.2
# Scratch that a checkup needs for each entry, while it merges them and lays them out.
CHECKUP_BYTES_PER_ENTRY = 48


def available() -> int:
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for path in CGROUP_LIMITS:
        with suppress(OSError, ValueError):  # absent, or "max"
            limits.append(int(Path(path).read_text()))
    return min(limits)


def resident() -> int:
    try:
        return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
    except OSError:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def give_back() -> None:
    """glibc keeps what is freed amid its heap, which comes to a tenth of a large job. Others need no call."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(ctypes.c_size_t(0))


class MemoryBudget:
    def __init__(self, limit: int | None) -> None:
        self._limit = limit or int(DEFAULT_SHARE * available())
        self._checked_at = -INTERVAL

    def judge(self, model: Model, *, in_checkup: bool) -> StreamIsvdError | None:
        """A reason to stop, while there is still room for the copy that saving needs."""
        if monotonic() - self._checked_at < INTERVAL:
            return None
        self._checked_at = monotonic()
        svd, needed = model.svd, resident()
        if not in_checkup:
            needed += svd.u.bytes_to_thaw + svd.v.bytes_to_thaw + CHECKUP_BYTES_PER_ENTRY * model.matrix.count
        if needed > self._limit:
            return StreamIsvdError(
                f"The model needs about {needed / 2**20:,.0f} MiB, which is past the memory budget of "
                f"{self._limit / 2**20:,.0f} MiB. Everything so far is saved. "
                "Raise --max-memory, or lower --rank, and start again."
            )
        return None
