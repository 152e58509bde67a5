"""Run many calls, here or on an executor, with few of them waiting at any time."""

import multiprocessing
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Executor, Future
from typing import Any, TypeVar

Result = TypeVar("Result")

CALLS_PER_WORKER = 4  # so that one slow call leaves no worker idle
_ASSUMED_WORKERS = 64  # an executor does not say how many it has
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def results_in_order(
    function: Callable[..., Result],
    calls: Iterable[tuple[Any, ...]],
    count: int,
    workers: int | None,
    executor: Executor | None,
) -> Generator[Result, None, None]:
    """Each of the `count` calls' results. Close the generator to abandon the rest."""
    if executor is not None:
        yield from _through(executor, function, calls, workers or _ASSUMED_WORKERS)
        return
    # Unlike multiprocessing's, loky's workers inherit no locks and do not run the user's script again.
    import loky

    if multiprocessing.current_process().daemon:  # as the workers of a Pool, Dask or Celery are
        if min(workers or 1, count) > 1:
            warnings.warn(
                f"workers={workers} has no effect in a daemonic process, which may start no others, so the "
                "runs stay in this one. Give workers=1, or an executor.",
                stacklevel=3,
            )
        workers = 1
    workers = min(workers or loky.cpu_count(), count)
    if workers == 1:
        yield from (function(*call) for call in calls)
        return
    pool, finished = loky.ProcessPoolExecutor(workers, env=_ONE_THREAD), False
    try:
        yield from _through(pool, function, calls, workers, cancel=False)
        finished = True
    finally:
        pool.shutdown(kill_workers=not finished)


def _through(
    executor: Executor,
    function: Callable[..., Result],
    calls: Iterable[tuple[Any, ...]],
    workers: int,
    *,
    cancel: bool = True,
) -> Generator[Result, None, None]:
    """A pool that is about to be killed must not `cancel`: it fails its own waiting calls."""
    waiting: deque[Future[Result]] = deque()
    try:
        for call in calls:
            if len(waiting) == CALLS_PER_WORKER * workers:
                yield waiting.popleft().result()
            waiting.append(executor.submit(function, *call))
        while waiting:
            yield waiting.popleft().result()
    finally:
        if cancel:
            for future in waiting:
                future.cancel()
