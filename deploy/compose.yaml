# Run ./make-secrets.sh first. Nothing starts without the passwords that it writes to .env.
name: shm

x-common: &common
  restart: unless-stopped
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: local

services:
  shm:
    <<: *common
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    init: true
    cap_drop: [ALL]
    stop_grace_period: 30s
    depends_on: [mosquitto, influxdb]
    ports: ["127.0.0.1:8080:8080"]
    environment:
      SHM_MQTT_PASSWORD: ${SHM_MQTT_PASSWORD:?run make-secrets.sh}
      SHM_ENGINEER_PASSWORD: ${SHM_ENGINEER_PASSWORD:?run make-secrets.sh}
      INFLUX_TOKEN: ${INFLUX_TOKEN:?run make-secrets.sh}
      SHM_NOTIFY_URL: ${SHM_NOTIFY_URL:-}
    volumes:
      - ./config:/etc/shm:ro
      - shm:/var/lib/shm

  mosquitto:
    <<: *common
    image: eclipse-mosquitto:2.0
    command: [sh, /mosquitto/config/start.sh]
    ports: ["1883:1883"]
    environment:
      SHM_MQTT_PASSWORD: ${SHM_MQTT_PASSWORD:?run make-secrets.sh}
    volumes:
      - ./mosquitto:/mosquitto/config:ro
      - mosquitto:/mosquitto/data

  influxdb:
    <<: *common
    image: influxdb:2.7
    environment:
      DOCKER_INFLUXDB_INIT_MODE: setup
      DOCKER_INFLUXDB_INIT_ORG: shm
      DOCKER_INFLUXDB_INIT_BUCKET: shm
      DOCKER_INFLUXDB_INIT_USERNAME: admin
      DOCKER_INFLUXDB_INIT_PASSWORD: ${INFLUX_PASSWORD:?run make-secrets.sh}
      DOCKER_INFLUXDB_INIT_ADMIN_TOKEN: ${INFLUX_TOKEN:?run make-secrets.sh}
      INFLUXD_REPORTING_DISABLED: "true"
    volumes:
      - influxdb:/var/lib/influxdb2
      - influxdb-config:/etc/influxdb2

  grafana:
    <<: *common
    image: grafana/grafana:11.6.0
    depends_on: [influxdb]
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?run make-secrets.sh}
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      INFLUX_TOKEN: ${INFLUX_TOKEN:?run make-secrets.sh}
    volumes:
      - ./grafana/datasources:/etc/grafana/provisioning/datasources:ro
      - ./grafana/dashboards:/etc/grafana/provisioning/dashboards:ro
      - grafana:/var/lib/grafana

volumes:
  shm:
  mosquitto:
  influxdb:
  influxdb-config:
  grafana:
