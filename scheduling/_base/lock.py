"""One writer at a time for a file that is written over a long run."""

import errno
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from scheduling._base.atomic import PathLike, check_writable, is_stream, naming
from scheduling._errors import InputError

_NO_LOCKS = errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL


@contextmanager
def sole_writer(path: PathLike) -> Iterator[None]:
    """Refuse to start while another call, in any process, is within this for the same file.

    The lock is on a hidden file beside `path`, which is itself replaced as it is written. It ends
    with the process, so a kill leaves nothing to clean up.
    """
    check_writable(path)
    if is_stream(path):
        yield
        return
    target = Path(os.path.realpath(path))
    marker = target.with_name(f".{target.name[:50]}.{zlib.crc32(os.fsencode(target.name)):x}.lock")
    lock = FileLock(marker, fallback_to_soft=False)  # A soft lock can outlive a kill.
    with naming(path):
        try:
            lock.acquire(blocking=False)
        except Timeout:
            raise InputError(
                f"another run is writing {os.fspath(path)!r}: wait for it, or choose another path"
            ) from None
        except OSError as error:
            if error.errno not in _NO_LOCKS:  # A file system without locks must still be usable.
                raise
    try:
        yield
    finally:
        with suppress(OSError):  # Windows cannot remove an open file. It does no harm there.
            marker.unlink()
        lock.release()
