#!/bin/sh
# Give the service its login, keeping the gateways', and start the broker.
set -eu
cd /mosquitto/data
umask 077
touch passwords
cp /mosquitto/config/acl acl
mosquitto_passwd -b passwords shm-service "${SHM_MQTT_PASSWORD:?}"
# Started by root, the broker reads these as the user mosquitto.
[ "$(id -u)" != 0 ] || chown mosquitto . passwords acl
exec mosquitto -c /mosquitto/config/mosquitto.conf
