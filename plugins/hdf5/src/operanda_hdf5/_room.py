"""A write that fails for lack of room can ruin a whole HDF5 file, so we stop before that."""

import errno
import os
import shutil
import sys

# For the metadata that goes with the data, and for taking the step out again.
_MARGIN = 2**18


def check_room(path: str, nbytes: int) -> None:
    """Raise the OSError that `nbytes` more in the file at `path` would lead to."""
    try:
        disk, size = shutil.disk_usage(path), os.path.getsize(path)
    except OSError:
        return  # The file has been moved, and can be written all the same.
    # Some file systems report no size at all.
    if disk.total and disk.free < nbytes + _MARGIN:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    if sys.platform != "win32":
        import resource

        largest, _ = resource.getrlimit(resource.RLIMIT_FSIZE)
        if largest != resource.RLIM_INFINITY and size + nbytes + _MARGIN > largest:
            raise OSError(errno.EFBIG, os.strerror(errno.EFBIG))
