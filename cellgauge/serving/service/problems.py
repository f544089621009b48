"""How a request is refused: a status, and one sentence that names the field."""

import json
import logging
from collections.abc import Mapping, Sequence
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException

from cellgauge.errors import CellgaugeError

LOG = logging.getLogger("uvicorn.error.cellgauge")


class TooLargeError(CellgaugeError):
    """The request is beyond a limit."""


class ConflictError(CellgaugeError):
    """The request is sound, but the stored state or the model stands against it."""


class UnavailableError(CellgaugeError):
    """The database did not answer."""


def refusal(path: str, status: int, message: str, headers: Mapping[str, str] | None = None) -> Response:
    """An error reply. The Open Inference Protocol, under /v2, has its own name for the message."""
    content = json.dumps({"error" if path.startswith("/v2") else "detail": message})
    return Response(content, status, headers, "application/json")


def describe(errors: Sequence[Mapping[str, Any]]) -> str:
    """The first of pydantic's errors, as `cells[3].voltage_v[17]: Input should be a valid number.`"""
    error = errors[0]
    if error["type"] == "json_invalid":
        return f"body: is not valid JSON ({error['ctx']['error']})."
    place = list(error["loc"])
    if place == ["body"] and isinstance(error.get("input"), bytes):
        return "Content-Type: must be application/json."
    if place and place[0] in ("body", "query", "path"):
        del place[0]
    field = "".join(f"[{part}]" if isinstance(part, int) else f".{part[:100]}" for part in place).removeprefix(".")
    return f"{field or 'body'}: {error['msg'].removeprefix('Value error, ')}."


def handle_problems(app: FastAPI) -> None:
    """Turn each kind of exception into its reply."""

    async def handle(request: Request, error: Exception) -> Response:
        path = request.scope["path"]
        match error:
            case HTTPException():
                return refusal(path, error.status_code, error.detail, error.headers)
            case RequestValidationError():
                return refusal(path, 422, describe(error.errors()))
            case UnavailableError():
                LOG.warning("%s", error)  # it names the database, which is not the client's business
                return refusal(path, 503, "The store is unavailable. Send the request again.", {"Retry-After": "1"})
            case TooLargeError():
                return refusal(path, 413, str(error))
            case ConflictError():
                return refusal(path, 409, str(error))
        return refusal(path, 422, str(error))

    for kind in (HTTPException, RequestValidationError, CellgaugeError):
        app.add_exception_handler(kind, handle)
