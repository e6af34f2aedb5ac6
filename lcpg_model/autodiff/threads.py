"""Runs a tape level's large sparse products on several cores, and keeps BLAS out of the way."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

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
    # Light items go first: beside a worker, they would fight it for the interpreter lock.
    results = {item: task(item) for item in items if not is_heavy(item)}
    queue = iter(heavy)

    def drain() -> None:
        with np.errstate(all="ignore"):
            for item in queue:
                results[item] = task(item)

    workers = [pool.submit(drain) for _ in range(min(threads, len(heavy)) - 1)]
    drain()
    for worker in workers:
        worker.result()
    return [results[item] for item in items]


class SingleThreadedBlas:
    """On the small dense products of a subproblem, BLAS threads cost more than they save, and they
    compete with the sparse products. The setting is the process's, so overlapping solves share it.
    """

    _lock, _users = threading.Lock(), 0
    _controller: Any = None
    _limit: Any = None

    def __enter__(self) -> None:
        cls = type(self)
        with cls._lock:
            if not cls._users:
                cls._controller = cls._controller or ThreadpoolController()
                cls._limit = cls._controller.limit(limits=1, user_api="blas")
            cls._users += 1

    def __exit__(self, *error: object) -> None:
        cls = type(self)
        with cls._lock:
            cls._users -= 1
            if not cls._users:
                cls._limit.restore_original_limits()
