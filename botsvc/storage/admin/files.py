"""Makes changes to files durable."""

import os
from pathlib import Path


def flush_to_disk(path: Path) -> None:
    """Write a file, or a folder's list of names, to disk. The next read of it then comes from the disk too."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
        if hasattr(os, "posix_fadvise"):
            os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
    finally:
        os.close(descriptor)
