"""Prefect's server as a process that ends when its parent does, even by kill -9.

Run as ``python -m cpid._prefect.serve_api PORT temporary|lasting``, with a pipe for standard input.
It loads at once, but leaves Prefect's database alone until something comes down that pipe.
"""

import os
import signal
import sys
import threading
import time

from cpid._process import collect_rarely


def _follow_parent(wanted: threading.Event) -> None:
    while os.read(0, 1):
        wanted.set()
    signal.raise_signal(signal.SIGTERM)
    time.sleep(3)
    os._exit(0)


def _main(port: str, mode: str) -> None:
    collect_rarely()
    wanted = threading.Event()
    threading.Thread(target=_follow_parent, args=[wanted], daemon=True).start()
    import uvicorn

    try:
        # Prefect has no command for a server without the background services, which would act on
        # the database of the user's own server. This is cpid's only use of its server's modules.
        from prefect.server.api.server import create_app
    except ImportError as error:
        sys.exit(f"cpid cannot start this version of Prefect's server: {error}")

    wanted.wait()
    app = create_app(ephemeral=mode == "temporary")
    uvicorn.run(app, host="127.0.0.1", port=int(port), log_level="error", lifespan="on")


if __name__ == "__main__":
    _main(*sys.argv[1:])
