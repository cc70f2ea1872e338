"""Running independent jobs on all cores, once that is worth starting processes for."""

import time
from collections.abc import Callable, Sequence
from typing import TypeVar

Result = TypeVar("Result")

_PROBE_SECONDS = 0.3  # of work here, to judge the rest by
_WORTH_SECONDS = 6.0  # of work left; a process takes a second or two to start


class Workers:
    """A back end chosen with `joblib.parallel_config`, such as Dask's, gets every job.

    So do this machine's cores if the jobs are known to be `long`. Otherwise the first are timed.
    """

    def __init__(
        self, progress: Callable[[int, int], None] = lambda done, total: None, long: bool = False
    ) -> None:
        self._progress = progress
        self._spreading = long
        self._done = self._total = 0

    def expect(self, jobs: int) -> None:
        self._total += jobs

    def run(self, jobs: Sequence[Callable[[], Result]]) -> list[Result]:
        """The results, in order."""
        import joblib  # the other commands need not wait for it

        backend, chosen_count = joblib.parallel.get_active_backend()
        self._spreading |= not isinstance(backend, joblib.parallel.LokyBackend)
        results: list[Result] = []
        started = time.process_time()
        while (left := len(jobs) - len(results)) and (left == 1 or not self._spreading):
            results.append(self._count(jobs[len(results)]()))
            spent = time.process_time() - started
            to_come = spent / len(results) * (self._total - self._done)
            self._spreading |= spent > _PROBE_SECONDS and to_come > _WORTH_SECONDS
        if left:
            # Mapped arrays are read-only, and slower in small products.
            parallel = joblib.Parallel(chosen_count or -1, return_as="generator", max_nbytes=None)
            results += map(self._count, parallel(joblib.delayed(job)() for job in jobs[-left:]))
        return results

    def _count(self, result: Result) -> Result:
        self._done += 1
        self._progress(self._done, self._total)
        return result
