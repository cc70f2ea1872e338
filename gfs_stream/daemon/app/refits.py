"""Each refit runs in a process that lives only for it.

A thread would hold the interpreter's lock against the ticks, and keep the memory that it had used.
"""

import contextlib
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from gfs_stream.base.machine import return_freed_memory

Result = TypeVar("Result")

_NICENESS = 10
_ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}


class Refits:
    """One at a time. Those that a tick may wait for are not `patient`, and keep our priority."""

    def __init__(self, patient: bool) -> None:
        self._niceness = _NICENESS if patient else 0
        self._queue = ThreadPoolExecutor(1, "gfs-refit")
        self._lock = threading.Lock()
        self._is_closed = False
        self._process: subprocess.Popen[bytes] | None = None

    def submit(self, job: Callable[[], Result]) -> "Future[Result]":
        return self._queue.submit(self._run, job)

    def close(self) -> None:
        """Every refit fails from now on, so that nobody waits for one."""
        with self._lock:
            self._is_closed = True
            if self._process is not None:
                self._process.kill()

    def _run(self, job: Callable[[], Result]) -> Result:
        return_freed_memory()  # the refit's process needs it
        with self._lock:
            if self._is_closed:
                raise ChildProcessError("the daemon is stopping")
            self._process = process = subprocess.Popen(
                [sys.executable, "-P", __file__, str(self._niceness)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=os.environ | _ONE_THREAD | {"PYTHONPATH": os.pathsep.join(sys.path)},
                start_new_session=True,  # Ctrl-C is for the daemon
            )
        assert process.stdin is not None and process.stdout is not None
        try:
            with process:
                pickle.dump(job, process.stdin, pickle.HIGHEST_PROTOCOL)
                process.stdin.flush()
                outcome: Result | Exception = pickle.load(process.stdout)
        except (BrokenPipeError, EOFError, pickle.UnpicklingError):
            hint = "; it may have run out of memory" if process.returncode == -9 else ""
            raise ChildProcessError(f"its process ended with {process.returncode}{hint}") from None
        finally:
            self._process = None
        if isinstance(outcome, Exception):
            raise outcome
        return outcome


def _serve(niceness: int) -> None:
    with contextlib.suppress(OSError, AttributeError):
        os.nice(niceness)
    answers = sys.stdout.buffer
    sys.stdout = sys.stderr
    try:
        job = pickle.load(sys.stdin.buffer)
    except (EOFError, pickle.UnpicklingError):
        return
    threading.Thread(target=_end_with_the_daemon, daemon=True).start()
    try:
        outcome = job()
    except Exception as error:
        outcome = error
    pickle.dump(outcome, answers, pickle.HIGHEST_PROTOCOL)
    answers.flush()


def _end_with_the_daemon() -> None:
    """However it ends, its side of the pipe closes."""
    os.read(sys.stdin.fileno(), 1)
    os._exit(0)


if __name__ == "__main__":
    _serve(int(sys.argv[1]))
