"""Changes what the system does to the programs that run on a pool, through shim.c."""

import contextlib
import mmap
import pathlib
import subprocess

from harness import wait_until

CLOCK_SHIFT_SECONDS, HOLD_SYNCS, SYNCS_HELD, MAX_THREADS, SYNCS, FAIL_SYNCS = range(6)


class Shim:
    def __init__(self, pool, folder):
        library, knobs = folder / "shim.so", folder / "knobs"
        subprocess.run(["cc", "-shared", "-fPIC", pathlib.Path(__file__).with_name("shim.c"),
                        "-o", library], check=True)
        knobs.write_bytes(bytes(48))
        with open(knobs, "r+b") as file:
            self._knobs = memoryview(mmap.mmap(file.fileno(), 0)).cast("q")
        sanitizer = pool.environment.get("ASAN_OPTIONS", "") + ":verify_asan_link_order=0"
        pool.environment |= {"LD_PRELOAD": str(library), "SHIM_KNOBS": str(knobs),
                             "ASAN_OPTIONS": sanitizer}

    def shift_clock(self, seconds):
        self._knobs[CLOCK_SHIFT_SECONDS] = seconds

    def limit_threads(self, count):
        self._knobs[MAX_THREADS] = count

    def fail_syncs(self, failing=True):
        self._knobs[FAIL_SYNCS] = failing

    def syncs(self):
        return self._knobs[SYNCS]

    @contextlib.contextmanager
    def stuck_in_sync(self, begin_write):
        """Holds up the sync of the write whose future `begin_write` returns."""
        self._knobs[SYNCS_HELD], self._knobs[HOLD_SYNCS] = 0, 1
        try:
            write = begin_write()
            wait_until(lambda: self._knobs[SYNCS_HELD])
            yield
        finally:
            self._knobs[HOLD_SYNCS] = 0
        write.result()
