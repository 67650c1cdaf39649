"""Prefect's flows, to deploy as they are or to call from your own, and the tasks in them."""

from cpid._prefect.flows import recurring, sweep
from cpid._prefect.tasks import compare, compute, plan, publish, summarise

__all__ = ["compare", "compute", "plan", "publish", "recurring", "summarise", "sweep"]
