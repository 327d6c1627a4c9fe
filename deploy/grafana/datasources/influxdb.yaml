apiVersion: 1
datasources:
  # InfluxQL, which InfluxDB 2.7 answers for a bucket under the bucket's own name.
  - name: InfluxDB
    uid: shm
    type: influxdb
    access: proxy
    url: http://influxdb:8086
    isDefault: true
    jsonData:
      dbName: shm
      httpMode: GET
      httpHeaderName1: Authorization
    secureJsonData:
      httpHeaderValue1: Token $INFLUX_TOKEN
