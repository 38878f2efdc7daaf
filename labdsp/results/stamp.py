"""Telling that a file has changed, without reading all of it."""

import ctypes
import os
import sys
import zlib
from pathlib import Path

_PROBE_BYTES = 4096


def stamp(path: Path | str) -> tuple[int, ...]:
    """The file's size first, then what else changes with its content; empty if it is not there.

    A copy can keep the size and the date of writing, but the time of the last change is the file
    system's own. Where that says no more than the date, as on FAT, some of the content is read.
    """
    try:
        status = os.stat(path)  # noqa: PTH116 - a Path for each of 20,000 names is slow
        if sys.platform == "win32":  # st_ctime is the creation, which an overwritten file keeps
            changed_ns = _changed_ns(path)
        else:
            changed_ns = status.st_ctime_ns
        facts = status.st_size, status.st_mtime_ns, changed_ns
        return facts if changed_ns > status.st_mtime_ns else (*facts, _probe(path, status.st_size))
    except OSError:
        return ()


def _probe(path: Path | str, size: int) -> int:
    """A checksum of the start, the middle and the end. No two records have the same noise."""
    checksum = 0
    with open(path, "rb", buffering=0) as file:  # noqa: PTH123
        for start in (0, size // 2, max(size - _PROBE_BYTES, 0)):
            file.seek(start)
            checksum = zlib.crc32(file.read(_PROBE_BYTES), checksum)
    return checksum


if sys.platform == "win32":
    from ctypes import wintypes

    _READ_ATTRIBUTES, _SHARE_ALL, _OPEN_EXISTING, _FILE_BASIC_INFO = 0x80, 7, 3, 0
    _TICKS_TO_1970 = 116_444_736_000_000_000
    _kernel32 = ctypes.WinDLL("kernel32")
    _kernel32.CreateFileW.restype = wintypes.HANDLE

    def _changed_ns(path: Path | str) -> int:
        """NTFS's ChangeTime, or 0. Asking for attributes alone fetches nothing from OneDrive."""
        opening = (_READ_ATTRIBUTES, _SHARE_ALL, None, _OPEN_EXISTING, 0, None)
        handle = wintypes.HANDLE(_kernel32.CreateFileW(os.fspath(path), *opening))
        facts = (ctypes.c_int64 * 5)()  # created, read, written, changed, and the attributes
        _kernel32.GetFileInformationByHandleEx(
            handle, _FILE_BASIC_INFO, facts, ctypes.sizeof(facts)
        )
        _kernel32.CloseHandle(handle)
        return max(100 * (int(facts[3]) - _TICKS_TO_1970), 0)
