"""Counting what happens to messages, and saying so without flooding the log."""

import logging
import time
from collections.abc import Callable

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

log = logging.getLogger(__name__)

_REPEAT_AFTER_S = 60
_BUCKETS_S = (0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 120, 300, 600, 1800)


class Metrics:
    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        self.archived = Counter("shm_messages_archived", "Messages accepted", registry=registry)
        self.rejected = Counter("shm_messages_rejected", "Messages set aside", registry=registry)
        self.dropped = Counter(
            "shm_messages_dropped", "QoS 0 messages lost to overload", registry=registry
        )
        self.unused = Counter(
            "shm_messages_unused",
            "Archived messages in no window",
            ["structure", "reason"],
            registry=registry,
        )
        self.windows = Counter("shm_windows", "Windows analysed", ["structure"], registry=registry)
        self.failed = Counter("shm_windows_failed", "Windows with no modes", registry=registry)
        self.trimmed = Counter(
            "shm_rows_trimmed", "Rows deleted at a limit", ["table"], registry=registry
        )
        self.outbox = Gauge(
            "shm_outbox_rows", "Rows in the outbox", ["destination"], registry=registry
        )
        self.stored = Gauge("shm_stored_bytes", "Disk in use", ["file"], registry=registry)
        self.analysis = Histogram(
            "shm_analysis_seconds", "A window with a worker", buckets=_BUCKETS_S, registry=registry
        )
        self.delay = Histogram(
            "shm_result_delay_seconds",
            "From a window's closing to its stored result",
            buckets=_BUCKETS_S,
            registry=registry,
        )
        # Why the service is not doing its job just now; /readyz answers with it.
        self.problems: Callable[[], list[str]] = list
        self._said_s: dict[str, float] = {}

    def gauge(self, name: str, meaning: str, read: Callable[[], float]) -> None:
        Gauge(name, meaning, registry=self.registry).set_function(read)

    def is_due(self, key: str) -> bool:
        """True at most once a minute for each key."""
        if time.monotonic() - self._said_s.get(key, -_REPEAT_AFTER_S) < _REPEAT_AFTER_S:
            return False
        self._said_s[key] = time.monotonic()
        return True

    def warn(self, key: str, message: str) -> None:
        if self.is_due(key):
            log.warning("%s", message)

    def note_drop(self) -> None:
        self.dropped.inc()
        self.warn("drop", "QoS 0 messages come faster than they can be stored; publish at QoS 1")
