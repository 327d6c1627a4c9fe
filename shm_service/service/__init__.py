"""The running service: the tasks that join ingest, analysis, storage and the web."""
