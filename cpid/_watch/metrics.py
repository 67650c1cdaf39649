"""What a running monitor tells Prometheus."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from cpid._errors import InputError
from cpid._text import note

METRICS = {
    "rows_total": ("Rows taken.", ()),
    "bad_values_total": ("Cells and lines that could not be used.", ()),
    "alarms_total": ("Alarms raised.", ("regime",)),
    "alarm_on": ("1 for each alarm that is on.", ("stream", "regime")),
    "alarms_on": ("The number of alarms that are on.", ()),
    "posterior": ("The probability of each regime.", ("stream", "regime")),
    "last_row_timestamp_seconds": ("The last row's own time, or else when it came.", ()),
    "unsent_notifications": ("Those that wait for delivery.", ()),
}
Samples = dict[str, dict[tuple[Any, ...], float]]
"""By metric, and then by the values of its labels."""


class _Collector(NamedTuple):
    samples: Callable[[], Samples]

    def collect(self) -> Iterator[Any]:
        from prometheus_client import core

        for name, values in self.samples().items():
            kind = core.CounterMetricFamily if name.endswith("_total") else core.GaugeMetricFamily
            family = kind(f"cpid_{name}", METRICS[name][0], labels=METRICS[name][1])
            for labels, value in values.items():
                family.add_metric(["" if each is None else str(each) for each in labels], value)
            yield family


@contextmanager
def served(address: str, samples: Callable[[], Samples]) -> Iterator[None]:
    try:
        from prometheus_client import CollectorRegistry, start_http_server
    except ImportError:
        raise InputError("--metrics needs prometheus-client: pip install 'cpid[monitor]'") from None
    if not (found := re.fullmatch(r"(?:\[?(.+?)\]?:)?(\d{1,5})", address)) or int(found[2]) > 65535:
        raise InputError(f"--metrics: must be PORT or HOST:PORT, not {address!r}")

    registry, host = CollectorRegistry(), found[1] or "127.0.0.1"
    registry.register(_Collector(samples))
    try:
        server, _ = start_http_server(int(found[2]), host, registry)
    except OSError as error:
        raise InputError(f"--metrics: cannot listen on {address}: {error.strerror}") from None
    note(f"serving metrics at http://{host}:{server.server_port}/metrics")
    try:
        yield
    finally:
        server.shutdown()
        server.server_close()
