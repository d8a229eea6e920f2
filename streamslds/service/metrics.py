"""The service's state for Prometheus."""

from collections.abc import Iterator
from typing import Any

from streamslds.service import security
from streamslds.service.console import Console
from streamslds.support.extras import require

_COUNTERS = {
    "samples": "Samples given to the monitor.",
    "missing": "Periods in gaps, taken as missing samples.",
    "duplicates": "Samples dropped because they had come before.",
    "late": "Samples dropped because the stream had passed their place.",
    "wild": "Samples with a time or number far from their neighbours'.",
    "restarts": "Times that a producer's numbering or clock began anew.",
    "resets": "Times that the monitor forgot the plant's state.",
    "uncommanded": "Samples of no use because some command had had no value yet.",
    "surplus": "Samples left out because the feed is faster than the model's period.",
    "resent": "Of the duplicates, those that a producer sent again within its session.",
    "malformed": "Messages that were refused.",
}
_GAUGES = {
    "score": ("score", "The strongest evidence of any test, in standard deviations."),
    "stale": ("stale", "1 while the feed is stale."),
    "quiet_for": ("quiet_seconds", "Time since the last sample."),
    "unfamiliar": ("unfamiliar_share", "The share of recent samples that were in alarm or unfamiliar."),
    "model_stale": ("model_stale", "1 while the model no longer fits."),
    "unacknowledged_alarms": ("unacknowledged_alarms", "Alarms neither acknowledged nor shelved."),
    "unacknowledged_incidents": ("unacknowledged_incidents", "Incidents that have such alarms."),
}
_PATIENCE = 10.0  # seconds; a scrape fails if the service's loop hangs
_BUCKETS = (0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0)


class Metrics:
    """An HTTP endpoint in a thread of its own. It asks for the streams' state only when it is scraped."""

    def __init__(self, address: str, console: Console) -> None:
        client = require("prometheus_client", extra="metrics")
        self._families = require("prometheus_client.core", extra="metrics")
        self._console = console
        registry = client.CollectorRegistry()
        registry.register(self)
        client.ProcessCollector(registry=registry)
        self.group_seconds = client.Histogram(
            "streamslds_group_seconds",
            "Time from reading a group of samples to acknowledging it.",
            buckets=_BUCKETS,
            registry=registry,
        )
        host, port = security.split(f"tcp://{address}") or ("", "")
        try:
            self._server, _ = client.start_http_server(
                0 if port == "*" else int(port), host.strip("[]").replace("*", "0.0.0.0"), registry
            )
        except OSError as error:
            raise OSError(f"cannot serve metrics on {address}: {error.strerror}") from None
        self.url = f"http://{host}:{self._server.server_port}/metrics"

    def collect(self) -> Iterator[Any]:
        counter = self._families.CounterMetricFamily
        gauge = self._families.GaugeMetricFamily
        totals = self._console.ask({"type": "status", "brief": True}).result(_PATIENCE)
        streams = totals["streams"]

        def by_stream(kind: Any, name: str, text: str, values: list[float]) -> Any:
            family = kind(f"streamslds_{name}", text, labels=["stream"])
            for stream, value in zip(streams, values, strict=True):
                family.add_metric([stream], float(value))
            return family

        for name, text in _COUNTERS.items():
            yield by_stream(counter, name, text, [status["counters"][name] for status in streams.values()])
        for field, (name, text) in _GAUGES.items():
            yield by_stream(gauge, name, text, [status[field] for status in streams.values()])
        counts: list[float] = [len(status["alarms"]) for status in streams.values()]
        yield by_stream(gauge, "open_alarms", "Alarms raised and not yet cleared.", counts)
        counts = [status["incident"] is not None for status in streams.values()]
        yield by_stream(gauge, "open_incidents", "1 while an incident is open.", counts)
        counts = [len(status["unwatched"]) for status in streams.values()]
        yield by_stream(gauge, "unwatched_sensors", "Faulty sensors that were accepted.", counts)
        connected = gauge("streamslds_source_connected", "1 while the feed is reached.", labels=["stream"])
        for stream, status in streams.items():
            if status["source"]:
                connected.add_metric([stream], float(status["source"]["connected"]))
        yield connected
        waiting = gauge("streamslds_notifications_waiting", "Notices not yet taken.", labels=["receiver"])
        for outbox in totals["notifications"]:
            waiting.add_metric([outbox["receiver"]], outbox["waiting"])
        yield waiting
        yield counter("streamslds_alarm_events", "Alarms raised or cleared.", totals["last_alarm"])
        yield counter("streamslds_unroutable", "Refused messages of no stream.", totals["unroutable"])
        yield counter("streamslds_refused_keys", "Connections with an unlisted key.", totals["refused_keys"])

    def close(self) -> None:
        self._server.shutdown()
        self._server.server_close()
