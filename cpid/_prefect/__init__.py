"""Prefect around a sweep. Importing this turns Prefect's telemetry off, unless it was turned on."""

import os

_ANALYTICS = "PREFECT_SERVER_ANALYTICS_ENABLED"

# The server and the SDK report separately, and both read these as they are imported.
if os.environ.setdefault(_ANALYTICS, "false").lower() not in ("true", "1", "yes", "on"):
    os.environ.setdefault("DO_NOT_TRACK", "1")
# For flows that are called with no server: a first start takes about as long as Prefect allows.
os.environ.setdefault("PREFECT_SERVER_EPHEMERAL_STARTUP_TIMEOUT_SECONDS", "180")
