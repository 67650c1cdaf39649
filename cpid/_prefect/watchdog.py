"""A small process that tells Prefect if the driver is killed, as the driver itself cannot.

Run as ``python -m cpid._prefect.watchdog RUN_ID``, with a pipe from the driver for standard input.
"""

import sys

if __name__ == "__main__":
    sys.stdin.read()
    from prefect import get_client

    from cpid._prefect.runs import crash

    with get_client(sync_client=True) as client:
        crash(client, client.read_flow_run(sys.argv[1]), "The driver was killed")  # type: ignore[arg-type]
