"""Counting what happens to messages, and saying so without flooding the log."""

import logging
import time

from prometheus_client import CollectorRegistry, Counter, Gauge

log = logging.getLogger(__name__)

_REPEAT_AFTER_S = 60


class Metrics:
    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()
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
        self.outbox = Gauge(
            "shm_outbox_rows", "Rows in the outbox", ["destination"], registry=registry
        )
        self._said_s: dict[str, float] = {}

    def warn(self, key: str, message: str) -> None:
        """Log a warning, at most once a minute for each key."""
        if time.monotonic() - self._said_s.get(key, -_REPEAT_AFTER_S) >= _REPEAT_AFTER_S:
            self._said_s[key] = time.monotonic()
            log.warning("%s", message)

    def note_drop(self) -> None:
        self.dropped.inc()
        self.warn("drop", "QoS 0 messages come faster than they can be stored; publish at QoS 1")
