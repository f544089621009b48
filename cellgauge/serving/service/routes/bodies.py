"""Reading a request's body within its limit, and unpacking it if it is compressed."""

import asyncio
import gzip
import io
import zlib

from starlette.exceptions import HTTPException
from starlette.types import Message, Receive

from cellgauge.serving.service.settings import MAX_BODY_BYTES

TOO_LARGE = f"body: is larger than {MAX_BODY_BYTES // 2**20} MiB. Split it into several requests."

_GZIP, _ZLIB = b"\x1f\x8b", b"\x78"
_UNSUPPORTED = ("br", "zstd", "compress")


def plain_body(receive: Receive, encoding: str) -> Receive:
    """`receive`, giving the body whole and unpacked. A chunked one declares no length, so it is counted as it comes."""

    async def receive_plain() -> Message:
        parts, size = [], 0
        while (message := await receive())["type"] == "http.request":
            parts.append(message.get("body", b""))
            size += len(parts[-1])
            if size > MAX_BODY_BYTES:
                raise HTTPException(413, TOO_LARGE)
            if not message.get("more_body"):
                return {"type": "http.request", "body": await _unpacked(b"".join(parts), encoding.strip().lower())}
        return message

    return receive_plain


async def _unpacked(body: bytes, encoding: str) -> bytes:
    """The bytes decide, since a proxy may have unpacked the body and left the header."""
    if body.startswith(_GZIP) or (encoding == "deflate" and body.startswith(_ZLIB)):
        return await asyncio.to_thread(_inflate, body)
    if body and encoding in _UNSUPPORTED and not body.lstrip().startswith((b"{", b"\xff\xff\xff\xff")):
        message = f"Content-Encoding: {encoding} is not supported. Send gzip, deflate or a plain body."
        raise HTTPException(415, message, {"Accept-Encoding": "gzip, deflate"})
    return body


def _inflate(body: bytes) -> bytes:
    try:
        if body.startswith(_GZIP):
            plain, whole = gzip.GzipFile(fileobj=io.BytesIO(body)).read(MAX_BODY_BYTES + 1), True
        else:
            stream = zlib.decompressobj()
            plain, whole = stream.decompress(body, MAX_BODY_BYTES + 1), stream.eof
    except (OSError, EOFError, zlib.error):
        plain, whole = b"", False
    if len(plain) > MAX_BODY_BYTES:
        raise HTTPException(413, f"{TOO_LARGE} The limit holds after unpacking too.")
    if not whole:
        raise HTTPException(400, "body: is compressed, but damaged or cut short. Send it again.")
    return plain
