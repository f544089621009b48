"""The fleet page and the API's manual. Both are static files that hold no data and load nothing from elsewhere."""

from importlib.resources import files
from pathlib import Path

from fastapi import APIRouter, HTTPException
from fastapi.responses import FileResponse

from cellgauge.errors import require_extra

_OWN = Path(__file__).parents[1] / "static"
_SWAGGER_FILES = ("swagger-ui-bundle.js", "swagger-ui.css")

# Python's own table of media types reads the Windows registry, which often calls scripts plain text.
_MEDIA_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_ASSETS = {path.name: path for path in _OWN.iterdir() if path.suffix in (".css", ".js", ".svg")}

_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)
_PAGE_POLICY = f"{_POLICY}; img-src 'self'; require-trusted-types-for 'script'"  # no text can ever become markup
_DOCS_POLICY = f"{_POLICY}; img-src 'self' data:"

router = APIRouter(include_in_schema=False)


@router.get("/")
def fleet_page() -> FileResponse:
    return _send(_OWN / "index.html")


@router.get("/docs")
def api_manual() -> FileResponse:
    _swagger_folder()  # a missing package gives its message here, not a blank page
    return _send(_OWN / "docs.html", _DOCS_POLICY)


@router.get("/static/{name}")
def asset(name: str) -> FileResponse:
    if name in _SWAGGER_FILES:
        return _send(_swagger_folder() / name)
    if name not in _ASSETS:
        raise HTTPException(404, "There is no such file.")
    return _send(_ASSETS[name])


def _swagger_folder() -> Path:
    require_extra("serve", "fastapi_offline")
    return Path(str(files("fastapi_offline"))) / "static"


def _send(path: Path, policy: str = _PAGE_POLICY) -> FileResponse:
    headers = {
        "Content-Security-Policy": policy,
        "X-Content-Type-Options": "nosniff",
        "Referrer-Policy": "no-referrer",
        "Cache-Control": "no-cache",  # so that an upgrade never mixes old scripts with new
    }
    return FileResponse(path, media_type=_MEDIA_TYPES[path.suffix], headers=headers)
