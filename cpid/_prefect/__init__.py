"""Prefect around a sweep. Importing this turns Prefect's telemetry off, unless it was turned on."""

import os

_ANALYTICS = "PREFECT_SERVER_ANALYTICS_ENABLED"

# The server and the SDK report separately, and both read these as they are imported.
if os.environ.setdefault(_ANALYTICS, "false").lower() not in ("true", "1", "yes", "on"):
    os.environ.setdefault("DO_NOT_TRACK", "1")
# For flows that are called with no server: a first start takes about as long as Prefect allows.
os.environ.setdefault("PREFECT_SERVER_EPHEMERAL_STARTUP_TIMEOUT_SECONDS", "180")

# Prefect's clients would ask a proxy for a server on this machine, which no proxy can reach.
if any(
    name.lower() in ("http_proxy", "https_proxy", "all_proxy", "ws_proxy") for name in os.environ
):
    _exempt = os.environ.get("no_proxy", os.environ.get("NO_PROXY", ""))
    if _exempt != "*" and "127.0.0.1" not in _exempt:
        os.environ["no_proxy"] = f"{_exempt},127.0.0.1,localhost".lstrip(",")
