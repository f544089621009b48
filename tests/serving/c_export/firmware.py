"""An exported folder as a shared library, called as firmware calls it."""

import ctypes
import subprocess

OK, BAD_OPTION, DAMAGED, OTHER_VERSION, OTHER_CELL = range(5)


class Sample(ctypes.Structure):
    _fields_ = (("time_ms", ctypes.c_int64), ("readings", ctypes.c_float * 3))


class Estimate(ctypes.Structure):
    """Later fields follow those of the first release, whose places firmware may rely on."""

    _fields_ = (
        ("values", ctypes.c_float * 9),
        ("soh_class", ctypes.c_uint8),
        ("flags", ctypes.c_uint8),
        ("limited_by", ctypes.c_uint8 * 2),
        ("soh_measured", ctypes.c_bool),
    )


class Cell:
    """One state, driven through the library's own interface."""

    def __init__(self, folder):
        if not (path := folder.with_suffix(".so")).exists():
            sources = [*folder.glob("cg_*.c"), folder / "cellgauge_bundle.c"]
            subprocess.run(["cc", "-shared", "-fPIC", "-o", path, *sources, "-lm"], check=True)
        self.library, self.state = ctypes.CDLL(path), (ctypes.c_uint64 * 4096)()
        self.library.cellgauge_step.restype = Estimate
        self.model = ctypes.byref(ctypes.c_char.in_dll(self.library, "cellgauge_bundle"))
        assert self.library.cellgauge_init(self.state, self.model, None) == OK

    def run(self, log):
        rows = zip(log.time_s, log.current_a, log.voltage_v, log.cell_temperature_c(), strict=True)
        samples = [Sample(round(1000 * time_s), tuple(readings)) for time_s, *readings in rows]
        return [self.library.cellgauge_step(self.state, self.model, ctypes.byref(one)).values[:] for one in samples]

    def save(self):
        self.library.cellgauge_save(self.state, saved := ctypes.create_string_buffer(16 + ctypes.sizeof(self.state)))
        return saved.raw[: 16 + int.from_bytes(saved.raw[8:12], "little")]

    def restore(self, saved):
        return self.library.cellgauge_restore(self.state, self.model, saved, ctypes.c_size_t(len(saved)))
