"""Notice when `deploy` wants to put another model in place of the one that this worker runs."""

import asyncio
import logging
import time

from streambma.config.pipeline import Config
from streambma.errors import InputError
from streambma.kafka.deployments import DeploymentLog
from streambma.kafka.stages.topology import worker_topology

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.5
# What the log said is trusted for this many seconds. A worker that has been frozen must look again before it acts.
_TRUSTED_SECONDS = 3.0


class Replaced(Exception):
    """The worker must store its state and start again, under whichever deployment is then in force."""


class Follower:
    def __init__(self, config: Config, deployments: DeploymentLog) -> None:
        self._config, self._deployments = config, deployments
        self._looked_at = time.monotonic()
        self._lock = asyncio.Lock()

    async def watch(self) -> None:
        while True:
            await asyncio.sleep(_POLL_SECONDS)
            await self.require_current(0.0)

    async def require_current(self, within: float = _TRUSTED_SECONDS) -> None:
        """Raises Replaced, by what the log said no more than `within` seconds ago."""
        if time.monotonic() - self._looked_at >= within:
            async with self._lock:
                started = time.monotonic()
                await asyncio.to_thread(self._look)
                self._looked_at = started

    def _look(self) -> None:
        deployments = self._deployments
        deployments.refresh()
        if pending := deployments.pending:
            try:
                worker_topology(pending.config(self._config))
            except InputError as error:
                # Such as a schema or a lookup table that is not on this machine.
                log.error("refusing deployment %d: %s", pending.number, error)
                deployments.append("resume", pending.build, reason=f"a worker cannot run it: {error}")
        if deployments.pending or deployments.current.number != self._config.deployment:
            raise Replaced
