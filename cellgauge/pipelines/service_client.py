"""A small client of the HTTP service. It needs no extra, so a data logger can run it."""

import json
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from typing import Any
from urllib.parse import urlsplit

from cellgauge.errors import CellgaugeError

TIMEOUT_S = 120.0


class ServiceClient:
    """Talks JSON to one service. It follows no redirect and uses no proxy, so the token goes nowhere else."""

    def __init__(self, url: str, token: str | None = None) -> None:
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
        self._prefix = address.path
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
        try:
            self._connection.request(method, self._prefix + path, body, self._headers)
            response = self._connection.getresponse()
            return response.status, response.read()
        except (OSError, HTTPException) as error:
            raise CellgaugeError(
                f"No service answers at {self.url} ({getattr(error, 'strerror', None) or error}). "
                "Start one with `cellgauge serve BUNDLE`, or give its address with --url."
            ) from error
        finally:
            self._connection.close()  # the next request reopens it, so none meets a connection that has timed out

    def _checked(self, status: int, body: bytes) -> dict[str, Any]:
        if status == 401:
            problem = "refused the token" if "Authorization" in self._headers else "needs a token"
            raise CellgaugeError(f"{self.url} {problem}. Give the service's own with --token or CELLGAUGE_TOKEN.")
        try:
            reply = dict(json.loads(body))
        except (TypeError, ValueError) as error:
            if status < 400:
                raise self.not_a_service() from error
            reply = {}
        if status != 200:
            raise CellgaugeError(f"{self.url} answered with status {status}. {reply.get('detail', '')}".strip())
        return reply
