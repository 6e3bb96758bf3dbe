"""Errors as the user reads them."""

import errno

_REMEDIES = {
    errno.ENOSPC: "Free some space, or choose another --out",
    errno.EDQUOT: "Free some space, or choose another --out",
    errno.EFBIG: "Raise the limit on file size, or choose another --out",
    errno.EROFS: "Choose a folder that can be written to",
    errno.EACCES: "Check its permissions",
}


def describe(error: BaseException) -> str:
    """One message for `error`, with no traceback."""
    if isinstance(error, OSError) and error.strerror:
        remedy = _REMEDIES.get(error.errno or 0)
        place = f"{error.filename}: " if error.filename else ""
        return place + error.strerror + (f". {remedy}" if remedy else "")
    if isinstance(error, MemoryError):
        return "out of memory. Use fewer antennas, users, taps or slots a block"
    if isinstance(error, ValueError | RuntimeError | OSError):
        return str(error)
    return (
        f"unexpected {type(error).__name__}: {error}. This is a fault in onebit-testbed; "
        "set ONEBIT_DEBUG=1 to see where"
    )
