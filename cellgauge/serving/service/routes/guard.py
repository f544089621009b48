"""What stands before every route: the token, the limit on the body, the query's names, and the metrics."""

import hmac
import ipaddress
import time
from urllib.parse import parse_qsl, quote, urlsplit

from starlette.datastructures import Headers
from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from cellgauge.serving.service.metrics import Metrics
from cellgauge.serving.service.problems import refusal
from cellgauge.serving.service.routes.bodies import TOO_LARGE, plain_body
from cellgauge.serving.service.settings import MAX_BODY_BYTES, ServiceSettings

HEALTH_PATHS = ("/v2/health/live", "/v2/health/ready")

_PAGES_WITHOUT_DATA = ("/", "/docs", "/openapi.json")  # a browser cannot send a token when it opens a page
_IGNORED_HEADER, _MOST_NAMED, _LONGEST_NAME = b"cellgauge-ignored-parameters", 10, 32


def is_loopback(host: str) -> bool:
    """Whether a name or an address can only mean this machine."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


class Guard:
    """ASGI middleware. It refuses by default, so that a new route is guarded without anybody remembering to."""

    def __init__(self, app: ASGIApp, settings: ServiceSettings, metrics: Metrics) -> None:
        self._app, self._settings, self._metrics = app, settings, metrics

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        start_s, status = time.perf_counter(), 500

        async def send_and_note(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                message["headers"] = [*message.get("headers", ()), (b"x-content-type-options", b"nosniff")]
                if status not in (401, 403) and (ignored := _ignored_parameters(scope)):
                    message["headers"].append((_IGNORED_HEADER, ignored.encode()))
            await send(message)

        if scope["path"].startswith(
            ("/v1/cells/", "/v1/packs/")
        ):  # route before decoding, so that an ID may hold a slash
            scope["path"] = scope["raw_path"].decode("latin-1")
        receive = plain_body(receive, Headers(scope=scope).get("content-encoding", ""))
        try:
            await (self._refusal(scope) or self._app)(scope, receive, send_and_note)
        finally:
            route = getattr(scope.get("route"), "path", "other")
            self._metrics.count_request(route, status, time.perf_counter() - start_s)

    def _refusal(self, scope: Scope) -> Response | None:
        path, headers, token = scope["path"], Headers(scope=scope), self._settings.token
        if path in HEALTH_PATHS:
            return None
        if token is None:
            if problem := self._foreign(headers):
                return refusal(path, 403, problem)
        elif not (path in _PAGES_WITHOUT_DATA or path.startswith("/static/") or _carries(headers, token)):
            message = "Authorization: the token is missing or wrong. Send it as 'Bearer TOKEN'."
            return refusal(path, 401, message, {"WWW-Authenticate": "Bearer"})
        length = headers.get("content-length", "")
        if length.isdecimal() and int(length) > MAX_BODY_BYTES:
            return refusal(path, 413, TOO_LARGE)
        return None

    def _foreign(self, headers: Headers) -> str | None:
        """Without a token, any web page open on this machine could otherwise reach the service."""
        host, origin = headers.get("host", ""), headers.get("origin")
        if origin is not None and origin.partition("://")[2] != host:
            return "Origin: is another site. A service without a token answers only its own pages."
        if self._settings.local_only and not is_loopback(_host_name(host)):
            return "Host: is not a loopback name. To serve under it, set a token or pass --no-token."
        return None


def _host_name(host: str) -> str:
    try:
        return urlsplit(f"//{host}").hostname or ""
    except ValueError:
        return ""


def _carries(headers: Headers, token: str) -> bool:
    scheme, _, given = headers.get("authorization", "").partition(" ")
    return scheme.lower() == "bearer" and hmac.compare_digest(given.strip().encode("latin-1"), token.encode())


def _ignored_parameters(scope: Scope) -> str:
    """The names in the query that its route does not take, percent-encoded so that they stay text in a header."""
    if not scope["query_string"] or "route" not in scope:
        return ""
    route = scope["app"].openapi()["paths"].get(scope["route"].path, {}).get(scope["method"].lower(), {})
    known = {parameter["name"] for parameter in route.get("parameters", ()) if parameter["in"] == "query"}
    given = dict(parse_qsl(scope["query_string"].decode(errors="replace"), keep_blank_values=True))
    return ", ".join([quote(name[:_LONGEST_NAME], safe="") for name in given if name not in known][:_MOST_NAMED])
