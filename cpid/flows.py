"""Prefect flows, to deploy as they are or to call from your own.

Their parameters are paths and URLs, never the spec itself, which each run reads afresh.
"""

from cpid._prefect.flows import recurring, sweep

__all__ = ["recurring", "sweep"]
