"""Memory that a fork still shares with its parent: mapped files and shared blocks. Linux only."""

import ctypes
import mmap
import os
from ctypes import c_int, c_long, c_size_t, c_void_p

_MAP_FIXED, _MAP_NORESERVE = 0x10, 0x4000
_MAX_COPIED = 1 << 28  # bytes of one block
_IN_MEMORY = ("/dev/shm/", "/dev/zero", "/SYSV", "/memfd:", "[anon_shmem")


def unshare_memory() -> None:
    """Make every write to shared memory stay in this process, or else crash it."""
    libc = ctypes.CDLL(None, use_errno=True)
    libc.mmap.argtypes = c_void_p, c_size_t, c_int, c_int, c_int, c_long
    libc.mmap.restype = c_void_p
    libc.mprotect.argtypes = c_void_p, c_size_t, c_int

    def map_privately(start: int, size: int, descriptor: int, offset: int) -> None:
        flags = mmap.MAP_PRIVATE | _MAP_FIXED | _MAP_NORESERVE
        flags |= mmap.MAP_ANONYMOUS if descriptor < 0 else 0
        access = mmap.PROT_READ | mmap.PROT_WRITE
        if libc.mmap(start, size, access, flags, descriptor, offset) != start:
            raise OSError(ctypes.get_errno(), "mmap failed")

    with open("/proc/self/maps") as maps:
        shared = [line.split(maxsplit=5) for line in maps if " rw-s " in line]
    for addresses, _, offset, _, _, *name in shared:
        start, end = (int(address, 16) for address in addresses.split("-"))
        size, path = end - start, "".join(name).strip()
        is_device = path.startswith(("/dev/", "anon_inode:")) and not path.startswith(_IN_MEMORY)
        if os.path.isfile(path):  # Its pages are copied only when they are written to.
            with open(path, "rb") as file:
                map_privately(start, size, file.fileno(), int(offset, 16))
        elif size <= _MAX_COPIED and not is_device:
            contents = ctypes.string_at(start, size)
            map_privately(start, size, -1, 0)
            ctypes.memmove(start, contents, size)
        else:
            libc.mprotect(start, size, mmap.PROT_READ)
