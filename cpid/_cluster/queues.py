"""Workers in the jobs of a queueing system.

cpid replaces jobs itself, as Dask's adaptive scaling overlooks one that has several workers.
"""

import asyncio
import time
from pathlib import Path
from typing import Any

from distributed import Client

from cpid._cluster.pool import Pool, Warn
from cpid._errors import InputError, SweepError

# A job whose workers have all been away this long is over; a nanny restarts one sooner.
_ABSENT_SECONDS = 10.0
_SUBMIT_SECONDS = 120.0
_SECONDS_BETWEEN_SUBMISSIONS = 30.0
_MOST_FRUITLESS_ROUNDS = 3
_MOST_IDS_SHOWN = 5


class QueuePool(Pool):
    usual_wait = 30.0

    def __init__(self, client: Client, cluster: Any, jobs: int, logs: str | None) -> None:
        super().__init__(client)
        self._cluster, self._jobs, self._logs = cluster, jobs, logs
        self._last_seen: dict[str, float] = {}
        self._finished, self._fruitless = 0, 0
        self._submit_at: float | None = None
        if refusal := self._submit():
            raise InputError(f"cluster: a job could not be submitted: {refusal}")

    def advice(self) -> str:
        ids = [str(job.job_id) for job in list(self._cluster.workers.values()) if job.job_id]
        shown = ", ".join(ids[:_MOST_IDS_SHOWN]) + ", ..." * (len(ids) > _MOST_IDS_SHOWN)
        logs = self._logs or f"the queue's usual place for output (for SLURM, {Path.cwd()})"
        return (
            f"The jobs ({shown or 'none was accepted'}) may still be queued. If they have "
            f"started, they failed or cannot reach {self._address}; check cluster.host. Their "
            f"logs are in {logs}"
        )

    def tend(self, finished: int, warn: Warn) -> None:
        now, jobs = time.monotonic(), set(self._cluster.worker_spec)
        for worker in map(str, self._cluster.observed):
            # A job with several workers names them after itself, with a number added.
            job = worker if worker in jobs else worker.rpartition("-")[0]
            self._last_seen |= {job: now} if job in jobs else {}
        over = [job for job, seen in self._last_seen.items() if now - seen > _ABSENT_SECONDS]
        if finished > self._finished:
            self._finished, self._fruitless = finished, 0
        self._fruitless += len(over)
        if self._fruitless >= _MOST_FRUITLESS_ROUNDS * self._jobs:
            raise SweepError(
                f"{self._fruitless} jobs in a row ended before any block was finished; raise "
                "cluster.options.walltime, or its memory"
            )
        if not over and (self._submit_at is None or now < self._submit_at):
            return
        for job in over:
            del self._last_seen[job]
        refusal = self._submit(over)
        if refusal and self._submit_at is None:
            warn(f"A new job could not be submitted, and will be tried again: {refusal}")
        self._submit_at = time.monotonic() + _SECONDS_BETWEEN_SUBMISSIONS if refusal else None

    def _submit(self, over: list[str] | None = None) -> str | None:
        """Cancel these jobs and fill every vacancy. Returns the queue's words if it refuses."""
        cluster = self._cluster

        async def submit() -> None:
            refused = [name for name, job in cluster.workers.items() if not job.job_id]
            if gone := [*(over or ()), *refused]:
                await cluster.scale_down(gone)
            cluster.scale(jobs=self._jobs)
            await cluster
            await asyncio.gather(*cluster.workers.values())

        try:
            cluster.sync(submit, callback_timeout=_SUBMIT_SECONDS)
        except Exception as error:
            return " ".join(str(error).rpartition("stderr:")[2].split()) or "it did not answer"
        return None
