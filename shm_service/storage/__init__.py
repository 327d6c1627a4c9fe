"""Results at rest: the SQLite store, its outbox and InfluxDB."""
