"""Bytes in and out: recordings, payloads and mode tables."""
