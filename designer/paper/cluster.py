"""A Dask cluster on this machine, as an executor."""

import logging
import tempfile
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from importlib import import_module

from safedmd.protocol.errors import InputError


@contextmanager
def local_cluster(workers: int) -> Iterator[Executor]:
    """`workers` processes that listen on loopback only, with no dashboard. It needs the extra `dask`."""
    if workers < 1:
        raise InputError(f"a cluster cannot have {workers} workers; give 1 or more")
    try:
        distributed = import_module("distributed")
    except ImportError:
        raise InputError('Dask is not installed; in the checkout, run pip install ".[dask]"') from None
    with (
        tempfile.TemporaryDirectory() as scratch,
        distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            dashboard_address=None,
            # Even without a dashboard the scheduler serves HTTP, and by default on a fixed port.
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            local_directory=scratch,
            silence_logs=logging.ERROR,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client.get_executor(pure=False)
