"""Whichever of Dask's schedulers is in use: a client's, or one in this process."""

from collections.abc import Mapping, Sequence
from typing import Any

import dask
from dask.base import get_scheduler

from staqr.cluster import constants
from staqr.errors import StaqrError
from staqr.runtime import memory


class Scheduler:
    """Runs the graphs of a ``collection`` on a given ``client``, or wherever it would compute."""

    def __init__(self, collection: Any, client: Any = None) -> None:
        if client is not None and not hasattr(client, "scheduler_info"):
            raise StaqrError("For a Dask DataFrame, executor must be a Dask client, or left out.")
        self._get = client.get if client is not None else get_scheduler(collections=[collection])
        owner = getattr(self._get, "__self__", None)
        self._client = owner if hasattr(owner, "scheduler_info") else None
        self._promised = 0.0

    @property
    def spills(self) -> bool:
        """Whether values that do not fit in memory go to disk."""
        return self._client is not None

    def run(
        self, graph: Mapping[Any, Any], wanted: Any, kept: Sequence[list[Any]] = ()
    ) -> tuple[Any, Sequence[list[Any]]]:
        """Return the value of the key that is ``wanted``, and what stands for the ``kept`` ones.

        Those can be arguments in later graphs. A client recomputes them if their worker dies.
        """
        if self._client is None:
            result, *values = self._get(graph, [wanted, *kept])
            return result, list(map(list, values))
        # A pass carries the coefficients' covariance. Scattered data could not be recovered.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
            future, *futures = self._client.get(graph, [wanted, *kept], sync=False)
        return future.result(), list(map(list, futures))

    def has_room(self, size: float) -> bool:
        """Tell whether so many further bytes can be spared, and if so count them as taken."""
        if self._client is None:
            total = memory.available_bytes()
        else:
            workers = self._client.scheduler_info()["workers"].values()  # some of them only
            limits = [worker["memory_limit"] or 0 for worker in workers]
            total = min(limits, default=0) * len(self._client.nthreads())
        if fits := self._promised + size <= constants.SPARE_MEMORY * total:
            self._promised += size
        return fits
