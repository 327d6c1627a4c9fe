"""paho-mqtt bridged into asyncio, so that a message is acknowledged only after it is stored."""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from paho.mqtt import client as mqtt
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from shm_service.config.connections import Address

log = logging.getLogger(__name__)

_MAX_INBOX_BYTES = 256 * 2**20
_BATCH_BYTES = 4 * 2**20
_OVERHEAD_BYTES = 500


@dataclass(frozen=True, slots=True, kw_only=True)
class Message:
    topic: str
    payload: bytes
    received_s: float
    mid: int
    qos: int
    connection: int


class MqttLink:
    """A persistent session that connects, and reconnects, by itself.

    paho calls back on its own thread. Each callback only hands over to the event loop, where all
    state lives.
    """

    def __init__(
        self, address: Address, client_id: str, topics: Sequence[str], on_drop: Callable[[], None]
    ) -> None:
        self.subscribed_s: float | None = None  # monotonic; None while not subscribed
        self.address = address
        self._on_drop = on_drop
        self._inbox: deque[Message] = deque()
        self._inbox_bytes = 0
        self._arrived = asyncio.Event()
        self._connection = 0
        self._complained = False
        self._unconfirmed: dict[int, asyncio.Future[None]] = {}

        hand_over = asyncio.get_running_loop().call_soon_threadsafe

        def on_connect(client: mqtt.Client, _: Any, __: Any, reason: ReasonCode, ___: Any) -> None:
            if reason.is_failure:
                hand_over(self._on_trouble, f"refuses the connection ({reason})")
            else:
                client.subscribe([(topic, 1) for topic in topics])

        def on_disconnect(*_: Any) -> None:
            self._connection += 1  # at once, so that no stale acknowledgement slips through
            hand_over(self._on_trouble, "closed the connection")

        client = self._client = mqtt.Client(
            CallbackAPIVersion.VERSION2, client_id, clean_session=False, manual_ack=True
        )
        client.on_connect, client.on_disconnect = on_connect, on_disconnect
        client.on_connect_fail = lambda *_: hand_over(self._on_trouble, "cannot be reached")  # type: ignore[assignment]
        client.on_subscribe = lambda *args: hand_over(self._on_subscribe, args[3])  # type: ignore[assignment]
        client.on_publish = lambda *args: hand_over(self._on_publish, args[2])  # type: ignore[assignment]
        client.on_message = lambda *args: hand_over(self._on_message, args[2], self._connection)  # type: ignore[assignment]
        client.reconnect_delay_set(1, 4)
        client.connect_async(address.host, address.port, keepalive=30)
        client.loop_start()

    def close(self) -> None:
        self._complained = True
        self._client.disconnect()
        self._client.loop_stop()

    @property
    def backlog(self) -> int:
        return len(self._inbox)

    async def receive(self) -> list[Message]:
        """Wait for the next batch of messages."""
        while not self._inbox:
            self._arrived.clear()
            await self._arrived.wait()
        batch, size = [], 0
        while self._inbox and size < _BATCH_BYTES:
            batch.append(self._inbox.popleft())
            size += len(batch[-1].payload) + _OVERHEAD_BYTES
        self._inbox_bytes -= size
        return batch

    def acknowledge(self, messages: Sequence[Message]) -> None:
        """Acknowledge in order of arrival. A lost connection's messages come again instead."""
        for message in messages:
            if message.connection == self._connection:
                self._client.ack(message.mid, message.qos)

    async def publish(self, topic: str, payload: str, *, retain: bool = False) -> None:
        """Return once the broker has the message. paho sends it again after a reconnect."""
        while self.subscribed_s is None:
            await asyncio.sleep(0.2)
        mid = self._client.publish(topic, payload, qos=1, retain=retain).mid
        self._unconfirmed[mid] = asyncio.get_running_loop().create_future()
        await self._unconfirmed[mid]

    def _on_message(self, message: mqtt.MQTTMessage, connection: int) -> None:
        # At QoS 1 the broker's window bounds the inbox. At QoS 0 nothing does.
        if message.qos == 0 and self._inbox_bytes > _MAX_INBOX_BYTES:
            self._on_drop()
            return
        try:
            topic = message.topic
        except UnicodeDecodeError:
            topic = "(not UTF-8)"
        self._inbox.append(
            Message(
                topic=topic,
                payload=bytes(message.payload),
                received_s=time.time(),
                mid=message.mid,
                qos=message.qos,
                connection=connection,
            )
        )
        self._inbox_bytes += len(message.payload) + _OVERHEAD_BYTES
        self._arrived.set()

    def _on_subscribe(self, reasons: list[ReasonCode]) -> None:
        if any(reason.is_failure for reason in reasons):
            log.error("The MQTT broker at %s refuses the subscription; check its ACL", self.address)
            return
        self.subscribed_s, self._complained = time.monotonic(), False
        log.info("Subscribed to the MQTT broker at %s", self.address)

    def _on_publish(self, mid: int) -> None:
        if (waiting := self._unconfirmed.pop(mid, None)) and not waiting.done():
            waiting.set_result(None)

    def _on_trouble(self, what: str) -> None:
        self.subscribed_s = None
        if not self._complained:
            self._complained = True
            log.warning("The MQTT broker at %s %s; waiting for it", self.address, what)
