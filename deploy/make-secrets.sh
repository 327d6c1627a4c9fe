#!/bin/sh
# Write random passwords to .env, for compose.yaml. Those that are there already are kept.
set -eu
cd "$(dirname "$0")"
umask 077
touch .env
for name in SHM_MQTT_PASSWORD SHM_ENGINEER_PASSWORD INFLUX_PASSWORD INFLUX_TOKEN GRAFANA_PASSWORD; do
    grep -q "^$name=" .env || echo "$name=$(od -An -N16 -tx1 /dev/urandom | tr -d ' \n')" >>.env
done
echo "The passwords are in $PWD/.env"
