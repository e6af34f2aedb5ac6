"""Runs a tape level's large sparse products on several cores."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

import numpy as np

T = TypeVar("T")
# Sparse products are bound by memory, so more threads than this add little.
MAX_THREADS = 8


@cache
def _pool(process: int) -> tuple[ThreadPoolExecutor, int]:
    """One pool a process: a forked child inherits a pool's record of threads, not the threads."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    threads = min(cores or 1, MAX_THREADS)
    return ThreadPoolExecutor(max(threads - 1, 1), thread_name_prefix="lcpg"), threads


def run_all(task: Callable[[int], T], items: list[int], is_heavy: Callable[[int], bool]) -> list[T]:
    """`task` of each item, in order. Light items, users' code among them, stay on this thread."""
    heavy = [item for item in items if is_heavy(item)]
    if len(heavy) < 2:
        return [task(item) for item in items]
    pool, threads = _pool(os.getpid())
    results: dict[int, T] = {}
    queue = iter(heavy)

    def drain() -> None:
        with np.errstate(all="ignore"):
            for item in queue:
                results[item] = task(item)

    workers = [pool.submit(drain) for _ in range(min(threads, len(heavy)) - 1)]
    results.update((item, task(item)) for item in items if not is_heavy(item))
    drain()
    for worker in workers:
        worker.result()
    return [results[item] for item in items]
