"""Delivery of a function to Dask workers. Imported only when given a Dask client."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

from distributed import Client, WorkerPlugin

from ._worker import delivered, forget


@contextmanager
def deliver(client: Client, key: str, payload: bytes) -> Iterator[None]:
    """Keep `payload` on every worker of `client` for the length of a sweep.

    Unlike scattered data, a plugin also reaches workers that restart or join later,
    and needs no worker to be there yet.
    """
    client.register_plugin(_Delivery(key, payload), name=key)
    try:
        yield
    finally:
        with suppress(Exception):  # A cluster that is gone needs no tidying.
            client.unregister_worker_plugin(key)


class _Delivery(WorkerPlugin):
    def __init__(self, key: str, payload: bytes) -> None:
        self.key, self.payload = key, payload

    def setup(self, worker: object) -> None:
        delivered[self.key] = self.payload

    def teardown(self, worker: object) -> None:
        forget(self.key)
