"""Text as people save it: compressed or not, in any encoding, with any line ending."""

import codecs
import gzip
import io
import os
import re
import tomllib
import unicodedata
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from cellgauge.errors import CellgaugeError, notice

LONGEST_LINE_BYTES = 1 << 20
MOST_COLUMNS = 5000
LARGEST_UNPACKED_BYTES = 2 << 30
"""For files that cannot be streamed, such as workbooks."""
LARGEST_EXPANSION, FREE_EXPANSION_BYTES = 200, 32 << 20
"""Real logs compress by a factor of 3 to 30."""

FIRST_BLOCK_BYTES, BLOCK_BYTES = 1 << 20, 8 << 20
GZIP_MAGIC = b"\x1f\x8b"
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CHINESE_WORDS = re.compile("电流|电压|时间|循环|温度|℃|μA")
_SHIFT_JIS = re.compile(rb"[\x81-\x9f][\x40-\xfc][\x81-\x9f]|\x81[\x40-\xfc]")
"""Kana and common kanji in a row, or a Japanese symbol. In Windows-1252 these would be runs of punctuation."""
_NO_LEAD_BYTES = bytes([*range(0x81), *range(0xA0, 0x100)])
_TYPOGRAPHY = str.maketrans("\u201c\u201d\u201e\u2018\u2019\u00a0\u2212", '"""\'\' -')


@contextmanager
def file_errors(path: Path) -> Iterator[None]:
    """Turn the ways in which a file fails to open or unpack into one message."""
    try:
        yield
    except FileNotFoundError as error:
        raise CellgaugeError(f"{path} does not exist. Check the path.") from error
    except IsADirectoryError as error:
        raise CellgaugeError(f"{path} is a folder. Give the path of a file.") from error
    except UnicodeError as error:
        raise CellgaugeError(f"{path} is not valid text ({error}). Give its --encoding, or save it again.") from error
    except (OSError, EOFError, zlib.error) as error:
        raise damaged(path, error) from error


def damaged(path: Path | str, error: BaseException) -> CellgaugeError:
    """The message for a file that a library could not make sense of."""
    reason = "".join(filter(str.isprintable, str(getattr(error, "strerror", None) or error)))[:200]
    return CellgaugeError(f"{path} cannot be read ({reason}). Check that it is whole and readable, or export it again.")


def check_unpacked(path: Path, unpacked_bytes: int, packed_bytes: int, *, streamed: bool = False) -> None:
    """Refuse a compressed file that would fill the memory or never end."""
    limit = max(FREE_EXPANSION_BYTES, LARGEST_EXPANSION * packed_bytes)
    if unpacked_bytes > (limit if streamed else min(limit, LARGEST_UNPACKED_BYTES)):
        raise CellgaugeError(
            f"{path} unpacks to more than the limit, which is {LARGEST_EXPANSION} times its size, and "
            f"{LARGEST_UNPACKED_BYTES >> 30} GiB unless it is gzip. If it is a real log, give it as plain CSV."
        )


def text_blocks(path: Path, encoding: str | None = None) -> Iterator[bytes]:
    """A file's text as UTF-8, in blocks of whole lines. A last line without an ending is left so."""
    with file_errors(path), path.open("rb") as packed:
        file: Any = gzip.GzipFile(fileobj=packed) if packed.peek(2).startswith(GZIP_MAGIC) else packed
        start = file.read(4096)
        file.seek(0)
        wide = _wide_encoding(start) or (encoding if encoding and "\n".encode(encoding) != b"\n" else None)
        if wide or (b"\r" in start and b"\n" not in start):
            file = io.BufferedReader(
                _Recoded(io.TextIOWrapper(file, wide or "latin-1"), "utf-8" if wide else "latin-1")
            )
        size, total = FIRST_BLOCK_BYTES, 0
        while block := _whole_lines(file, size, can_seek=file is packed):
            size, total = BLOCK_BYTES, total + len(block)
            check_unpacked(path, total, packed.tell(), streamed=True)
            _check_lines(path, block)
            if not block.isascii():
                text, encoding = _decode(block, "utf-8" if wide else encoding)
                block = text.replace("\ufeff", "").encode()
            yield block


def _whole_lines(file: Any, size: int, *, can_seek: bool) -> bytes:
    """This many bytes, and the rest of the last line. Looking for its end first saves a copy."""
    if not can_seek:
        return file.read(size) + file.readline(LONGEST_LINE_BYTES + 1)
    start = file.tell()
    file.seek(start + size)
    rest = len(file.readline(LONGEST_LINE_BYTES + 1))
    file.seek(start)
    return file.read(size + rest)


class _Recoded(io.RawIOBase):
    """Decoded text as bytes again, with its line endings made uniform."""

    def __init__(self, text: io.TextIOWrapper, encoding: str) -> None:
        self.text, self.encoding = text, encoding

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self.text.read(len(buffer) // 4).encode(self.encoding)  # a character takes at most 4 bytes
        buffer[: len(data)] = data
        return len(data)


def _check_lines(path: Path, block: bytes) -> None:
    start = 0
    while len(block) - start > LONGEST_LINE_BYTES:
        start = block.rfind(b"\n", start, start + LONGEST_LINE_BYTES + 1) + 1
        if start == 0:
            raise CellgaugeError(
                f"{path} has a line longer than the limit of {LONGEST_LINE_BYTES >> 20} MiB. "
                "Give a table as text, with one row per line."
            )


def _wide_encoding(start: bytes) -> str | None:
    """UTF-16 or UTF-32, by the byte-order mark or else by the zero in every other byte."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > 0.4 * len(start) and min(even, odd) < 0.02 * len(start):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decode(block: bytes, encoding: str | None) -> tuple[str, str | None]:
    """A block's text, and the encoding that later blocks are bound to. Only its words show an Asian one."""
    if encoding:
        return block.decode(encoding), encoding
    with suppress(UnicodeError):
        return block.decode(), None
    with suppress(UnicodeError):
        if _CHINESE_WORDS.search(block[:65536].decode("gb18030", errors="ignore")):
            return block.decode("gb18030"), "gb18030"
    with suppress(UnicodeError):
        if _is_shift_jis(block):
            return block.decode("cp932"), "cp932"
    return block.decode(errors="cellgauge.western"), None


def _is_shift_jis(block: bytes) -> bool:
    if not block.translate(None, _NO_LEAD_BYTES):  # the usual case, which the pattern is slow to rule out
        return False
    return bool(_SHIFT_JIS.search(block)) and not re.search("[\u2000-\uffff]{2}", block.decode(errors="ignore"))


def _as_western(error: UnicodeError) -> tuple[str, int]:
    """Take bytes that are not UTF-8 for Windows-1252."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", errors="replace"), error.end


codecs.register_error("cellgauge.western", _as_western)


def tidy_names(texts: Sequence[str | None], source: str) -> list[str]:
    """Names with uniform spaces and accents. Only here does a wrongly assumed code page matter, and it shows."""
    names = [" ".join(unicodedata.normalize("NFC", text or "").split()) for text in texts]
    if garbled := next(
        (name for name in names if re.search("[\xa1-\xff\u0152-\u0192\u2013-\u2122\ufffd]{3}", name)), None
    ):
        notice(f"{source}: {garbled!r} looks garbled. Save the file as UTF-8, or give its --encoding, such as cp1251.")
    return names


def read_text(path: str | os.PathLike[str]) -> str:
    """The whole of a small text file."""
    blocks = text_blocks(Path(path))
    text = next(blocks, b"")
    if next(blocks, None):
        raise CellgaugeError(f"{path} is larger than {FIRST_BLOCK_BYTES >> 20} MiB. Check that it is the right file.")
    return text.decode().replace("\r\n", "\n").rstrip("\0\x1a")


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    """A TOML file's settings, with the top-level keys in lower case and with underscores."""
    text = read_text(path)
    try:
        try:
            settings = tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            settings = tomllib.loads(text.translate(_TYPOGRAPHY))  # it may have passed through a word processor
    except (ValueError, RecursionError) as error:
        raise CellgaugeError(
            f"{path} is not valid TOML ({error}). Write one `key = value` on each line, with a decimal point in "
            "numbers and quotes around text."
        ) from error
    uniform = {key.lower().replace("-", "_"): value for key, value in settings.items()}
    if len(uniform) < len(settings):
        raise CellgaugeError(f"{path} gives a setting twice, in two spellings. Keep one of them.")
    return uniform
