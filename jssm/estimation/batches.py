"""Running chunks of fits on every core, with a progress bar."""

import contextlib
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any, NamedTuple

import jax
from tqdm import tqdm


class Job(NamedTuple):
    """Work that yields a result for each of the series at some positions."""

    positions: list[int]
    run: Callable[[], list[Any]]


@contextlib.contextmanager
def float64() -> Iterator[None]:
    """JAX in 64-bit mode, for this thread and this block alone."""
    with jax.enable_x64(True):
        yield


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def run_jobs(jobs: list[Job], progress: bool | None) -> dict[int, Any]:
    """Run the jobs in threads. Compiled code releases the interpreter's lock."""
    device = jax.default_device.value

    def run(job: Job) -> dict[int, Any]:
        with float64(), jax.default_device(device):
            return dict(zip(job.positions, job.run(), strict=True))

    done: dict[int, Any] = {}
    total = sum(len(job.positions) for job in jobs)
    pool = ThreadPoolExecutor(_cores())
    try:
        hidden = None if progress is None else not progress  # None: shown on a terminal alone
        with tqdm(total=total, unit=" series", disable=hidden) as bar:
            for future in as_completed([pool.submit(run, job) for job in jobs]):
                done.update(future.result())
                bar.update(len(future.result()))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    return done
