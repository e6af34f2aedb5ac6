"""A new Python takes a second to import CVXPY. These spare the tests most of those."""

import importlib
import logging
import multiprocessing
import pickle
from contextlib import contextmanager
from functools import cache
from unittest import mock

import cloudpickle
import pytest

from lcpg_model.compare.isolate import WorkerExit


def _isolate(job, time_limit, memory_limit):
    """The job and its answer are still pickled, so they share nothing with the caller."""
    logger = logging.getLogger("dccp")
    level = logger.level
    with mock.patch.object(logger, "filters", []):
        value = pickle.loads(cloudpickle.dumps(job))(lambda: None)
    logger.setLevel(level)
    return WorkerExit("finished", "", 0.1, pickle.loads(pickle.dumps(value)))


@contextmanager
def in_process():
    """`compare` runs its methods in this process, with no limits. Also a decorator."""
    with mock.patch.object(importlib.import_module("lcpg_model.compare.run"), "isolate", _isolate):
        yield


@cache
def start_method():
    """For `multiprocessing`: new processes share one import of the packages, where they can."""
    if "forkserver" not in multiprocessing.get_all_start_methods():
        return "spawn"
    multiprocessing.set_forkserver_preload(["dask.array", "distributed", "lcpg_model"])
    importlib.import_module("multiprocessing.forkserver").ensure_running()
    return "forkserver"


@contextmanager
def dask_client(workers):
    """Of a local cluster, with a process for each worker."""
    dask, distributed = pytest.importorskip("dask"), pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    settings = {"memory_limit": 0, "scheduler_kwargs": {"dashboard": False}, **local}
    config = {"multiprocessing-method": start_method(), "profile.enabled": False}
    with (
        dask.config.set({f"distributed.worker.{name}": value for name, value in config.items()}),
        distributed.Client(n_workers=workers, threads_per_worker=1, **settings) as client,
    ):
        yield client
