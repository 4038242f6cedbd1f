"""The size of the buffer."""

import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from operanda_groups._model import Buffer

_DEFAULT_BYTES = 2**30


def ranks_on_node(comm: Any) -> int:
    if comm is None:
        return 1
    from mpi4py import MPI

    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    ranks: int = node.size
    node.Free()
    return ranks


def capacity(buffer: Buffer, sharing_ranks: int) -> int:
    if buffer.free_share is not None:
        return int(_free_bytes() * buffer.free_share / sharing_ranks)
    return _DEFAULT_BYTES if buffer.nbytes is None else buffer.nbytes


def _free_bytes() -> int:
    with suppress(OSError):
        if match := re.search(r"MemAvailable:\s*(\d+) kB", Path("/proc/meminfo").read_text()):
            return int(match[1]) * 1024
    pages = "SC_AVPHYS_PAGES" if "SC_AVPHYS_PAGES" in os.sysconf_names else "SC_PHYS_PAGES"
    return os.sysconf(pages) * os.sysconf("SC_PAGE_SIZE")
