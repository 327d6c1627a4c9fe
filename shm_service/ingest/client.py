"""A short-lived, blocking MQTT connection, for commands."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from paho.mqtt import client as mqtt
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from shm_service.config.connections import Address
from shm_service.errors import ServiceError

_TIMEOUT_S = 10


@contextmanager
def connected(address: Address) -> Iterator[mqtt.Client]:
    client, answered = mqtt.Client(CallbackAPIVersion.VERSION2), threading.Event()
    answers: list[ReasonCode] = []

    def on_connect(*args: object) -> None:
        answers.extend(arg for arg in args if isinstance(arg, ReasonCode))
        answered.set()

    client.on_connect = on_connect
    client.reconnect_delay_set(1, 4)
    try:
        client.connect(address.host, address.port)
    except OSError as error:
        raise ServiceError(
            f"the MQTT broker at {address} cannot be reached: {error.strerror or error}; "
            "check that it runs, and the URL"
        ) from None
    client.loop_start()
    try:
        if not answered.wait(_TIMEOUT_S):
            raise ServiceError(f"{address} does not answer like an MQTT broker; check the URL")
        if answers[0].is_failure:
            raise ServiceError(f"the MQTT broker at {address} refuses us: {answers[0]}")
        yield client
    finally:
        client.disconnect()
        client.loop_stop()
