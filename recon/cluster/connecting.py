"""Starting a local cluster or reaching a scheduler, and checking its workers."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from typing import Any

from recon.cluster.tasks import Connection, connection, release, require_release
from recon.errors import ReconError
from recon.progress import log
from recon.resources import cores, environment

LOOPBACK = "127.0.0.1"
PATIENCE = 5  # Seconds for a scheduler to answer.
SETTINGS = {
    "distributed.admin.large-graph-warning-threshold": "1GB",  # Tasks carry windows and models on purpose.
    "distributed.comm.timeouts.connect": f"{PATIENCE}s",
}


@contextmanager
def connected(address: str | None, device: str) -> Iterator[None]:
    """Within this, `mapped` uses the cluster. Each worker resolves the key `device` for itself."""
    if address is None or connection.get():
        yield
        return
    try:
        import dask
        import distributed
    except ImportError as error:
        raise ReconError('cluster= needs Dask. Install the extra: pip install ".[cluster]".') from error
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(SETTINGS))
        stack.enter_context(_quiet())
        scheduler = stack.enter_context(_local_cluster()) if address == "local" else address
        try:
            client = distributed.Client(scheduler, timeout=PATIENCE, set_as_default=False)
        except (OSError, ValueError) as error:
            raise ReconError(
                f"No Dask scheduler answers at {address}. Check that it runs, and give its address as it "
                "prints it, such as tcp://HOST:8786. cluster=local needs none."
            ) from error
        stack.callback(client.close, PATIENCE)
        _check_workers(client)
        stack.callback(connection.reset, connection.set(Connection(client, address, device)))
        yield


def _local_cluster() -> Any:
    from distributed import LocalCluster

    # Dask sets the workers' thread counts in this process's own environment.
    with environment():
        return LocalCluster(
            n_workers=cores(),
            threads_per_worker=1,
            memory_limit=None,
            host=LOOPBACK,
            dashboard_address=f"{LOOPBACK}:0",
            worker_dashboard_address=f"{LOOPBACK}:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
        )


@contextmanager
def _quiet() -> Iterator[None]:
    """Dask logs a traceback for each fault that is then reported in plain words."""
    with ExitStack() as stack:
        for name in ("distributed", "distributed.client"):
            logger = logging.getLogger(name)
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL)
        yield


def _check_workers(client: Any) -> None:
    """Those that join later are checked by each task."""

    def release_there() -> str:  # A closure travels whole, so it runs where recon is missing too.
        try:
            return str(import_module("recon.cluster.tasks").release())
        except ImportError:
            return "none, or one that knows no cluster"

    found = client.run(release_there)
    for worker, theirs in found.items():
        require_release(release(), theirs, f"The worker at {worker}")
    log.info(
        "The cluster has %d worker(s)%s.", len(found), "" if found else " so far, so tasks will wait for one"
    )
