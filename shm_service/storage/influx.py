"""Writing to InfluxDB: 1.x by /write, 2.x and 3.x through influxdb-client."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple
from urllib.parse import urlencode

import urllib3

from shm_service.config.connections import InfluxConfig
from shm_service.config.credentials import connection_trouble

_TIMEOUT_S = 10
_STRANGER = re.compile(r"\s*<|Client sent an HTTP request")  # a web page, or a port for TLS
_ADVICE = {
    401: "check the token, or the user name and the password",
    403: "check the rights of the token or the user",
    404: "check the URL, and the database or bucket",
}


class InfluxDownError(Exception):
    """Nothing is wrong with the points: keep them and try again."""

    def __init__(self, cause: str, retry_after_s: float = 0) -> None:
        super().__init__(cause)
        self.retry_after_s = retry_after_s


class _Answer(NamedTuple):
    status: int
    text: str = ""
    retry_after: str = ""


class InfluxWriter:
    """Blocking. A line counts as written only when the server has said so."""

    def __init__(self, config: InfluxConfig) -> None:
        self._config, self._token = config, config.token()
        headers = {"Authorization": f"Token {self._token}"} if self._token else {}
        if password := config.password():
            login = f"{config.username}:{password}"
            headers = urllib3.make_headers(basic_auth=login, basic_auth_encoding="utf-8")
        self._secrets = [text for text in (self._token, password) if text]
        self._secrets += [value.split()[-1] for value in headers.values()]
        tls = config.tls() if config.url.lower().startswith("https") else None
        self._http = urllib3.PoolManager(
            retries=False, timeout=_TIMEOUT_S, headers=headers, ssl_context=tls
        )
        self._post = self._client_post() if config.bucket else self._plain_post

    def write(self, lines: Sequence[str]) -> list[tuple[str, str]]:
        """Write lines, and return those that the server will never take, with its reasons."""
        answer = self._ask(lambda: self._post("\n".join(lines)))
        if answer.status in (200, 204):
            return []
        if answer.status not in (400, 413, 422):
            raise _down(answer)
        if len(lines) == 1:
            return [(lines[0], answer.text)]
        half = len(lines) // 2
        return self.write(lines[:half]) + self.write(lines[half:])

    def check(self) -> str:
        """Try the connection and the right to write, storing nothing. Return a remark."""
        answer = self._ask(
            lambda: (
                self._plain_post("", create=False) if self._config.database else self._post("\n")
            )
        )
        if answer.status == 404 and "database not found" in answer.text:
            return "the database will be created"
        if answer.status not in (200, 204, 400):
            raise _down(answer)
        return "it takes writes"

    def _ask(self, request: Callable[[], _Answer]) -> _Answer:
        try:
            answer = request()
        except (urllib3.exceptions.HTTPError, OSError) as error:
            raise InfluxDownError(connection_trouble(_root(error))) from None
        text = answer.text
        # Taken for InfluxDB's own, these would count points as written, or as bad.
        if answer.status in (200, 400, 422) and _STRANGER.match(text):
            raise InfluxDownError(
                f"answers {answer.status}, but not as InfluxDB does; check the port, any proxy, "
                "and whether it needs https://"
            )
        for secret in self._secrets:  # a proxy's error page may repeat the request
            text = text.replace(secret, "***")
        return answer._replace(text=" ".join(text.split())[:300])

    def _plain_post(self, body: str, *, create: bool = True) -> _Answer:
        url, database = self._config.url, self._config.database or ""
        query = urlencode({"db": database, "precision": "ns"})
        response = self._http.request("POST", f"{url}/write?{query}", body=body.encode())
        text = response.data.decode(errors="replace")
        if create and response.status == 404 and "database not found" in text:
            quoted = database.replace('"', r"\"")
            self._http.request(
                "POST", f"{url}/query?" + urlencode({"q": f'CREATE DATABASE "{quoted}"'})
            )
            return self._plain_post(body, create=False)
        return _Answer(response.status, text, response.headers.get("Retry-After", ""))

    def _client_post(self) -> Callable[[str], _Answer]:
        # Imported here, as it takes a second and 1.x users never need it.
        from influxdb_client import InfluxDBClient, WriteService
        from influxdb_client.rest import ApiException

        config = self._config
        # 3.x has no organisations, but the client insists on a name.
        client = InfluxDBClient(
            config.url,
            self._token,
            org=config.org or "-",
            timeout=_TIMEOUT_S * 1000,
            ssl_ca_cert=config.ca_file and str(config.ca_file),
            cert_file=config.cert_file and str(config.cert_file),
            cert_key_file=config.key_file and str(config.key_file),
        )
        # Not its write_api, which hides the answer and by default batches in memory.
        api = WriteService(client.api_client)

        def post(body: str) -> _Answer:
            try:
                response = api.post_write(
                    *(client.org, config.bucket, body.encode()),
                    precision="ns",
                    content_type="text/plain; charset=utf-8",
                    _preload_content=False,
                )
            except ApiException as error:
                if not error.status:  # the client's way to report a TLS failure
                    raise OSError(error.reason) from error.__context__
                said = error.message or error.reason
                text = said.decode(errors="replace") if isinstance(said, bytes) else str(said)
                return _Answer(error.status, text, str(error.retry_after or ""))
            return _Answer(response.status, response.data.decode(errors="replace"))

        return post


def _root(error: BaseException) -> BaseException:
    """The error from the socket, which urllib3 wraps."""
    inner = [*error.args, error.__cause__, error.__context__]
    cause = next((one for one in inner if isinstance(one, BaseException)), None)
    return _root(cause) if cause and not getattr(error, "errno", None) else error


def _down(answer: _Answer) -> InfluxDownError:
    advice = f"; {_ADVICE[answer.status]}" if answer.status in _ADVICE else ""
    wait_s = min(float(answer.retry_after), 3600) if answer.retry_after.isdecimal() else 0
    return InfluxDownError(f"answers {answer.status} ({answer.text}){advice}", wait_s)
