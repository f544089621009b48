"""A small client of the HTTP service. It needs no extra, so a data logger can run it."""

import json
import random
import time
from contextlib import suppress
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from typing import Any
from urllib.parse import urlsplit

from cellgauge.errors import CellgaugeError, notice

TIMEOUT_S = 120.0

_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.25, 10.0
_PASSING_STATUSES = (429, 502, 503, 504)


class _PassingError(CellgaugeError):
    """A failure that waiting may cure."""


class ServiceClient:
    """Talks JSON to one service. It follows no redirect and uses no proxy, so the token goes nowhere else.

    Once the service has answered, a request is repeated for up to `retry_s` while it is away. It knows re-sent samples.
    """

    def __init__(self, url: str, token: str | None = None, retry_s: float = 0.0) -> None:
        self.url = url.rstrip("/")
        try:
            address = urlsplit(self.url)
            connect = {"http": HTTPConnection, "https": HTTPSConnection}[address.scheme]
            self._connection = connect(address.netloc, timeout=TIMEOUT_S)
            if not address.hostname or address.port == 0 or address.username or not self.url.isascii():
                raise ValueError(url)
        except (KeyError, ValueError, HTTPException) as error:
            raise CellgaugeError(f"--url {url} is not a service's address. Write it as http://HOST:PORT.") from error
        if token and not (token.isascii() and token.isprintable()):
            raise CellgaugeError("The token has a line break or a character beyond ASCII. Check how it was copied.")
        self._prefix, self._retry_s, self._answered = address.path, retry_s, False
        self._headers = {"Content-Type": "application/json"} | ({"Authorization": f"Bearer {token}"} if token else {})

    def get(self, path: str) -> dict[str, Any] | None:
        """What the service holds at a path, or None if it holds nothing there."""
        status, reply = self._exchange("GET", path, None)
        return None if status == 404 else self._checked(status, reply)

    def post(self, path: str, content: object) -> dict[str, Any]:
        """Send JSON, and return the reply."""
        return self._checked(*self._exchange("POST", path, json.dumps(content, separators=(",", ":")).encode()))

    def not_a_service(self) -> CellgaugeError:
        """The error for an address at which something else answers."""
        return CellgaugeError(f"What answers at {self.url} is not a cellgauge service. Check --url.")

    def _exchange(self, method: str, path: str, body: bytes | None) -> tuple[int, bytes]:
        deadline_s, pause_s = None, _FIRST_PAUSE_S
        while True:
            try:
                return self._attempt(method, path, body)
            except _PassingError as error:
                if not (self._answered and self._retry_s):
                    raise
                if deadline_s is None:
                    deadline_s = time.monotonic() + self._retry_s
                    notice(f"The service at {self.url} is away. Trying again for up to {self._retry_s:g} s.")
                if (left_s := deadline_s - time.monotonic()) <= 0:
                    raise CellgaugeError(f"{error} Gave up after {self._retry_s:g} s; --retry sets that.") from error
            time.sleep(min(random.uniform(pause_s / 2, pause_s), left_s))  # so that clients do not all return at once
            pause_s = min(2 * pause_s, _LONGEST_PAUSE_S)

    def _attempt(self, method: str, path: str, body: bytes | None) -> tuple[int, bytes]:
        try:
            self._connection.request(method, self._prefix + path, body, self._headers)
            response = self._connection.getresponse()
            status, reply = response.status, response.read()
        except (OSError, HTTPException) as error:
            raise _PassingError(
                f"No service answers at {self.url} ({getattr(error, 'strerror', None) or error}). "
                "Start one with `cellgauge serve BUNDLE`, or give its address with --url."
            ) from error
        finally:
            self._connection.close()  # the next request reopens it, so none meets a connection that has timed out
        if status in _PASSING_STATUSES:
            raise _PassingError(self._refusal(status, reply))
        self._answered = True
        return status, reply

    def _checked(self, status: int, body: bytes) -> dict[str, Any]:
        if status == 401:
            problem = "refused the token" if "Authorization" in self._headers else "needs a token"
            raise CellgaugeError(f"{self.url} {problem}. Give the service's own with --token or CELLGAUGE_TOKEN.")
        if status >= 400:
            raise CellgaugeError(self._refusal(status, body))
        with suppress(TypeError, ValueError):
            if status == 200:
                return dict(json.loads(body))
        raise self.not_a_service()

    def _refusal(self, status: int, body: bytes) -> str:
        detail = ""
        with suppress(TypeError, ValueError, KeyError):
            detail = json.loads(body)["detail"]
        return f"{self.url} answered with status {status}. {detail}".strip()
