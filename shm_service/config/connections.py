"""Where the broker, InfluxDB and the dashboard are."""

import os
from typing import Annotated, NamedTuple, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, model_validator

from shm_service.errors import InputError
from shm_service.toml_file import Name, Table


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def broker_address(url: str) -> Address:
    return _address(url, {"mqtt": 1883}, "mqtt://127.0.0.1:1883")


def _address(url: str, default_ports: dict[str, int], example: str) -> Address:
    try:
        parts = urlsplit(url)
        if parts.scheme in default_ports and parts.hostname and "@" not in parts.netloc:
            parts.hostname.encode("idna")
            return Address(parts.hostname, parts.port or default_ports[parts.scheme])
    except ValueError:
        pass
    raise ValueError(f"write it like {example}, with no user name or password")


def _broker_url(url: str) -> str:
    broker_address(url)
    return url


def _http_url(url: str) -> str:
    _address(url, {"http": 80, "https": 443}, "http://127.0.0.1:8086")
    return url.rstrip("/")


class MqttConfig(Table):
    url: Annotated[str, AfterValidator(_broker_url)] | None = None
    client_id: Name | None = None
    embedded_host: str = "127.0.0.1"
    embedded_port: int = Field(default=1883, ge=1, le=65535)

    @property
    def address(self) -> Address:
        if self.url:
            return broker_address(self.url)
        everywhere = self.embedded_host == "0.0.0.0"
        return Address("127.0.0.1" if everywhere else self.embedded_host, self.embedded_port)


class InfluxConfig(Table):
    url: Annotated[str, AfterValidator(_http_url)]
    database: Name | None = None
    org: Name | None = None
    bucket: Name | None = None
    token_env: str = "INFLUX_TOKEN"

    @model_validator(mode="after")
    def _names_one_place(self) -> Self:
        if bool(self.database) == bool(self.bucket):
            raise ValueError("give either database (InfluxDB 1.x), or org and bucket (2.x and 3.x)")
        return self

    def token(self) -> str | None:
        token = os.environ.get(self.token_env, "").strip()
        if self.bucket and not token:
            raise InputError(
                f"influxdb.bucket = {self.bucket!r} needs a token: set the environment variable "
                f"{self.token_env}"
            )
        if not (token.isascii() and token.isprintable()):
            raise InputError(f"{self.token_env} holds characters that no token has; set it again")
        return token or None


class HttpConfig(Table):
    host: str = "127.0.0.1"
    port: int = Field(default=8080, ge=0, le=65535)
