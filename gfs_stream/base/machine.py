"""This machine's cores and memory."""

import contextlib
import ctypes
import functools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import scipy.linalg  # noqa: F401  (SciPy has a BLAS of its own, which must be loaded to be limited)
from threadpoolctl import LibController, ThreadpoolController

from gfs_stream.base.errors import InputError

_MOST_THREADS = 8  # a pass over the factor is bound by memory well before this
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Waking BLAS's threads costs more than a small product; large ones use `in_chunks`."""
    # threadpoolctl's own context manager takes a tenth of a tick.
    changed = [(blas, count) for blas in _blas() if (count := blas.get_num_threads()) != 1]
    for blas, _ in changed:
        blas.set_num_threads(1)
    try:
        yield
    finally:
        for blas, count in changed:
            blas.set_num_threads(count)


def in_chunks(work: Callable[[slice], object], length: int, chunk: int) -> None:
    """Call `work` on consecutive slices of `range(length)`, spread over the cores."""

    def work_through(starts: range) -> None:
        for start in starts:
            work(slice(start, start + chunk))

    if length <= chunk:
        work(slice(0, chunk))
        return
    starts = range(0, length, chunk)
    threads = min(core_count(), len(starts) // 4)
    others = [
        _helpers(os.getpid()).submit(work_through, starts[i::threads]) for i in range(1, threads)
    ]
    work_through(starts[:: max(threads, 1)])
    for other in others:
        other.result()


def require_memory(size: float, purpose: str) -> None:
    """Refuse work that needs `size` bytes more than there are, before it allocates any."""
    available = _available_memory()
    if size > available:
        raise InputError(
            f"{purpose} needs about {size / 2**30:,.1f} GiB of memory, "
            f"and {available / 2**30:,.1f} GiB is available"
        )


def return_freed_memory() -> None:
    """glibc keeps memory that has been freed, which after large arrays is several megabytes."""
    with contextlib.suppress(AttributeError, OSError, TypeError):  # another C library
        ctypes.CDLL(None).malloc_trim(0)


def _available_memory() -> int:
    process = psutil.Process()
    used = process.memory_info()
    limits = [psutil.virtual_memory().available]
    for path in _CGROUP_LIMITS:
        with contextlib.suppress(OSError, ValueError):  # absent, or "max"
            limits.append(int(Path(path).read_text()) - used.rss)
    if hasattr(process, "rlimit"):
        address_space = process.rlimit(psutil.RLIMIT_AS)[0]
        if address_space != psutil.RLIM_INFINITY:
            limits.append(address_space - used.vms)
    return max(0, int(min(limits)))


@functools.cache
def _blas() -> list[LibController]:
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


@functools.cache
def core_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_THREADS)


@functools.cache
def _helpers(process_id: int) -> ThreadPoolExecutor:
    """One pool per process, since threads do not survive a fork."""
    return ThreadPoolExecutor(core_count(), "gfs-chunks")
