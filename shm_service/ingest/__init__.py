"""From the broker to windows: MQTT, the raw archive and windowing."""
