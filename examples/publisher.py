"""Publish a sensor's samples: python publisher.py HOST PORT STRUCTURE [SECONDS]

It needs only `pip install paho-mqtt`. Replace `read_sensor`, and set the three constants.
"""

import json
import math
import random
import sys
import time

import paho.mqtt.client as mqtt

DEVICE = "pi1"
FS_HZ = 100
BLOCK = 100  # samples in a message


def read_sensor(time_s: float) -> dict[str, float]:
    """Return one sample of each channel, in m/s2. This stand-in rings at 3 Hz."""
    return {"a1": 0.02 * math.sin(2 * math.pi * 3 * time_s) + random.gauss(0, 0.001)}


def publish(host: str, port: int, structure: str, seconds: float = math.inf) -> None:
    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    client.max_queued_messages_set(3600)  # what waits in memory while the broker is away
    client.connect(host, port)
    client.loop_start()  # sends, and reconnects, without holding up the sampling
    begun_s, sent = time.monotonic(), None
    due_s = begun_s
    while due_s - begun_s < seconds - 0.5 / FS_HZ:
        if time.monotonic() - due_s > BLOCK / FS_HZ:  # held up: leave a hole rather than rush
            due_s = time.monotonic()
        # Keep the computer's clock right with NTP: mode shapes across devices rest on it.
        start_s, rows = time.time() + due_s - time.monotonic(), []
        for index in range(BLOCK):
            time.sleep(max(0.0, due_s - time.monotonic()))
            rows.append(read_sensor(start_s + index / FS_HZ))
            due_s += 1 / FS_HZ
        channels = {name: [row[name] for row in rows] for name in rows[0]}
        body = json.dumps({"t0": start_s, "fs": FS_HZ, "channels": channels})
        sent = client.publish(f"shm/{structure}/accel/{DEVICE}", body, qos=1)
    if sent:
        sent.wait_for_publish(10)
    client.disconnect()


if __name__ == "__main__":
    if len(sys.argv) not in (4, 5):
        sys.exit(__doc__)
    publish(sys.argv[1], int(sys.argv[2]), sys.argv[3], *map(float, sys.argv[4:]))
