"""Legacy Excel files, written here record by record, whole and damaged."""

import struct

import pytest

from cellgauge import CellgaugeError, read_log

pytestmark = pytest.mark.filterwarnings("ignore::cellgauge.CellgaugeWarning")
HEADER = ("Test Time / s", "Current / A", "Voltage / V")
ROWS = [(float(second), -1.0, 4.0 - second / 1000) for second in range(20)]
FREE, END, TABLE = -1, -2, -3


def record(kind, body=b""):
    return struct.pack("<HH", kind, len(body)) + body


def number(row, column, value):
    return record(0x0203, struct.pack("<HHHd", row, column, 0, value))


def workbook(extra=b"", size=(21, 3)):
    def begin(part):
        return record(0x0809, struct.pack("<HH12x", 0x0600, part))

    def head(sheet_start):
        return begin(0x05) + record(0x0085, struct.pack("<IHBB", sheet_start, 0, 3, 0) + b"log") + record(0x000A)

    cells = [
        record(0x0204, struct.pack("<4HB", 0, n, 0, len(name), 0) + name.encode()) for n, name in enumerate(HEADER)
    ]
    cells += [number(row, column, value) for row, values in enumerate(ROWS, 1) for column, value in enumerate(values)]
    dimensions = record(0x0200, struct.pack("<IIHH2x", 0, size[0], 0, size[1]))
    return head(len(head(0))) + begin(0x10) + dimensions + b"".join(cells) + extra + record(0x000A)


def container(stream):
    """A compound file of 512-byte sectors: the allocation table, the directory, and eight for the stream."""

    def entry(name, kind, child, start, size):
        text = f"{name}\0".encode("utf-16-le")
        return struct.pack("<64sHBB3i36xiQ", text, len(text), kind, 1, FREE, FREE, child, start, size)

    header = bytes.fromhex("d0cf11e0a1b11ae1") + struct.pack("<16x5H6x", 0x3E, 3, 0xFFFE, 9, 6)
    header += struct.pack("<118i", 0, 1, 1, 0, 4096, END, 0, END, 0, 0, *[FREE] * 108)
    table = struct.pack("<128i", TABLE, END, *range(3, 10), END, *[FREE] * 118)
    directory = entry("Root Entry", 5, 1, END, 0) + entry("Workbook", 2, FREE, 2, 4096)
    return header + table + directory.ljust(512, b"\0") + stream.ljust(4096, b"\0")


def test_a_whole_file_is_read_up_to_its_last_column(tmp_path):
    (path := tmp_path / "log.xls").write_bytes(container(workbook(number(5, 255, 1.0))))
    assert read_log(path).voltage_v.tolist() == [voltage_v for _, _, voltage_v in ROWS]


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        (container(workbook(number(5, 53_258, 1.0))), "column 53259"),
        (container(workbook(size=(20_000_000, 3))), "20000000 rows"),
        (container(workbook())[:2000], "longer than the file"),
    ],
    ids=["far cell", "huge size", "cut short"],
)
def test_damage_is_refused_before_memory_is_set_aside_for_it(tmp_path, content, reason):
    (path := tmp_path / "log.xls").write_bytes(content)
    with pytest.raises(CellgaugeError, match=rf"log\.xls cannot be read .*{reason}"):
        read_log(path)
