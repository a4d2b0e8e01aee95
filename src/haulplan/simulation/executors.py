"""Where runs are carried out: any `concurrent.futures` executor will do."""

import multiprocessing
import os
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor
from contextlib import contextmanager

from haulplan.model.errors import HaulplanError, InputError

_CONNECT_S = 10


@contextmanager
def local_processes(most: int) -> Iterator[Executor]:
    # Forking would copy the locks of the threads that draw progress.
    workers = min(most, len(os.sched_getaffinity(0)))
    pool = ProcessPoolExecutor(workers, mp_context=multiprocessing.get_context("spawn"))
    try:
        yield pool
    except BrokenExecutor:
        raise HaulplanError("a worker process was killed, perhaps for lack of memory: try --jobs 1") from None
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def dask_cluster(address: str) -> Iterator[Executor]:
    """Its workers need the same version of haulplan."""
    try:
        from distributed import Client, KilledWorker
        from distributed.comm import get_address_host_port
    except ImportError:
        raise InputError("--dask needs the extra: pip install 'haulplan[dask]'") from None
    try:
        get_address_host_port(address)  # a client that fails on its address hangs when it is closed
        client = Client(address, timeout=_CONNECT_S, set_as_default=False)
    except ValueError:
        raise InputError(f"--dask: {address!r} is not an address such as tcp://HOST:8786") from None
    except OSError:
        raise HaulplanError(f"--dask: no scheduler answers at {address}") from None
    with client:
        try:
            yield client.get_executor(pure=False)
        except KilledWorker:
            raise HaulplanError("a run killed its Dask workers, perhaps for lack of memory") from None
