"""Daemons that may meet errors, and where a store's bytes lie in its pool."""

import contextlib
import re
import struct

import grpc

import damage
import harness
import protos
from harness import Code, KIB, MIB, PAGE
from protos import admin

CHUNK = 64 * KIB
POOL_BYTES = 64 * MIB
WHOLE_POOL = (0, POOL_BYTES)


class Refused(Exception):
    """The daemon would not start."""


class Daemon(harness.Daemon):
    def __init__(self, *arguments, **settings):
        # The model must see every call that a stop cuts off, so gRPC may not send one again.
        super().__init__(*arguments, options=[("grpc.enable_retries", 0)], **settings)

    def wait_for_log(self, pattern):
        def search():
            if self.process.poll() is not None:
                assert self.process.returncode > 0, f"pangolind crashed:\n{self.log()}"
                raise Refused(self.log())
            return re.search(pattern, self.log())
        return harness.wait_until(search)

    def terminate(self):
        """A clean stop, which may find the pool read-only or make it so."""
        self.process.terminate()
        assert self.process.wait(harness.TIMEOUT) in (0, 1), self.log()

    def read(self, keys):
        """Maps each key to its value, to None if it is absent, or to the code of an error."""
        gets = [protos.get(key) for key in keys]
        results = [result for first in range(0, len(gets), 5000)
                   for result in self.pipeline(gets[first:first + 5000])]
        return {key: harness.error_code(result) if result.HasField("error")
                else result.get.value if result.get.found else None
                for key, result in zip(keys, results, strict=True)}

    def unavailable(self, values):
        """The keys that cannot be read now. Every other answer must be right."""
        answers = self.read(values)
        wrong = {key: str(answer)[:40] for key, answer in answers.items()
                 if answer not in (values[key], Code.UNAVAILABLE)}
        assert not wrong, f"{len(wrong)} of {len(values)} are wrong, such as {wrong.popitem()}"
        return {key for key, answer in answers.items() if answer == Code.UNAVAILABLE}

    def wait_until_served(self, values):
        harness.wait_until(lambda: not self.unavailable(values))

    def try_scrub(self):
        with unless_unavailable():
            self.scrub()


class Layout:
    """The parts of a pool of one zone, each as an offset and a length."""

    def __init__(self, space):
        copy = space.metadata_bytes // 2
        self.row = space.row_bytes
        self.metadata = (0, copy)
        self.parity = (copy, self.row)
        self.mirror = (copy + self.row, copy)
        self.data = (2 * copy + self.row, space.pool_bytes - 2 * copy - self.row)


class Filled:
    """A store of several rows, which has been stopped cleanly and is in no cache."""

    def __init__(self, disk, start, rng, count=3000, size=1000):
        self.values = numbered(rng, range(count), size)
        daemon = start()
        daemon.load(self.values)
        self.layout = Layout(daemon.status().space)
        daemon.stop()
        disk.remount()
        self._stored = disk.stored()

    def keys_on(self, page):
        """Those that have a good part of their value there."""
        samples = [self._stored[page + at:page + at + 16] for at in range(0, PAGE, 256)]
        return {key for key, value in self.values.items()
                if any(sample in value for sample in samples)}

    def _in_use(self, page):
        """By the chunk table. Free space that was lent to the log holds values too."""
        chunk, offset = divmod(page - self.layout.data[0], CHUNK)
        (log_bytes,) = struct.unpack_from("<Q", self._stored, 64)
        (word,) = struct.unpack_from("<Q", self._stored, 5 * PAGE + log_bytes + 16 * chunk)
        kind, slot_bytes, slots = word & 15, word >> 4 & 0xFFFFF, word >> 24 & 0xFFFFF
        return kind == 1 and offset + PAGE <= slot_bytes * slots

    def column_of_values(self, rng):
        """Two pages a row apart that are full of values."""
        first, length = self.layout.data
        pages = [page for page in range(first, first + length, PAGE)
                 if self._in_use(page) and self._stored.count(0, page, page + PAGE) < PAGE // 4]
        full = set(pages)
        for page in rng.sample(pages, len(pages)):
            column = (page, page + self.layout.row)
            if column[1] in full and all(map(self.keys_on, column)):
                return column
        raise AssertionError("no column holds two pages of values")


def numbered(rng, numbers, size):
    return {b"key%07d" % number: rng.randbytes(size) for number in numbers}


@contextlib.contextmanager
def unless_unavailable():
    try:
        yield
    except grpc.RpcError as error:
        assert error.code() == Code.UNAVAILABLE, error


def assert_checks_out(pool, *options, status=0):
    done = pool.tool("check", *options)
    assert done.returncode == status, done.stdout + done.stderr
    return done.stdout


def assert_whole_on_disk(disk, start, values):
    """With nothing cached, all is there, and a scrub leaves nothing for a check to find."""
    disk.remount()
    daemon = start()
    assert not daemon.unavailable(values)
    damage.assert_whole(daemon, values)
    daemon.stop()
    disk.remount()
    assert_checks_out(disk.pool)


def is_read_only(daemon):
    return daemon.status().health == admin.HEALTH_READ_ONLY
