"""A real file system on a disk that fails on demand, and the page cache between them."""

import collections
import contextlib
import ctypes
import fcntl
import os
import pathlib
import struct
import subprocess

import harness
from harness import MIB, PAGE

Counts = collections.namedtuple("Counts", "failed_reads failed_writes failed_flushes held_flushes")
Extent = collections.namedtuple("Extent", "offset place length written")

_libc = ctypes.CDLL(None, use_errno=True)
_FS_IOC_FIEMAP = 0xC020660B
_FIEMAP_EXTENT_UNWRITTEN = 0x800
_SYS_PROCESS_MADVISE = 440
_MADV_PAGEOUT = 21
_SYNC_FILE_RANGE_WRITE_AND_WAIT = 7
# Left to itself ext4 would go on writing its tables in the background.
_MKFS_OPTIONS = {"ext4": ("-b", 4096, "-E", "lazy_itable_init=0,lazy_journal_init=0")}


def run(*command):
    done = subprocess.run([str(word) for word in command], capture_output=True, text=True,
                          timeout=harness.TIMEOUT, check=False)
    assert done.returncode == 0, f"{command}: {done.stdout}{done.stderr}"
    return done.stdout


@contextlib.contextmanager
def mounted(folder, *arguments):
    folder.mkdir(exist_ok=True)
    run("mount", *arguments, folder)
    try:
        yield folder
    finally:
        run("umount", "--lazy", folder)


class Disk:
    """Offsets are the pool's, wherever the file system has put its blocks."""

    def __init__(self, folder, file_system, size=320 * MIB, mkfs_options=(), mount_options=()):
        self.root = folder / "root"
        self.pool = harness.Pool(self.root, "file")
        self._image = folder / "image"
        self._device = folder / "device"
        self._mount_options = ",".join(("loop", *mount_options))
        self._mounted = False
        self.root.mkdir()
        self._device.touch()
        self._image.touch()
        os.truncate(self._image, size)
        run(f"mkfs.{file_system}", "-q", *_MKFS_OPTIONS.get(file_system, ()), *mkfs_options,
            self._image)
        self._server = subprocess.Popen(
            [os.environ["PANGOLIN_MOCK_DISK"], self._image, self._device],
            stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)

    def __enter__(self):
        self.counts()
        self._mount()
        return self

    def __exit__(self, *_):
        try:
            self.heal()
            self._unmount()
            run("umount", "--lazy", self._device)
        finally:
            self._server.stdin.close()
            self._server.wait()

    def _order(self, *words):
        print(*words, file=self._server.stdin, flush=True)
        answer = self._server.stdout.readline()
        assert answer[:1].isdigit(), f"the mock disk said {answer!r}"
        return Counts(*map(int, answer.split()))

    def _mount(self):
        run("mount", "-o", self._mount_options, self._device, self.root)
        self._mounted = True

    def _unmount(self):
        if self._mounted:
            run("umount", self.root)
            self._mounted = False
            harness.wait_until(lambda: not run("losetup", "--associated", self._device))

    def counts(self):
        return self._order("count")

    def fail(self, kinds, *ranges):
        """Each range is an offset and a length. See mock_disk.cc for the kinds."""
        extents = self.extents()
        for offset, length in ranges:
            for extent in extents:
                first = max(offset, extent.offset) - extent.offset
                end = min(offset + length - extent.offset, extent.length)
                if first < end:
                    self._order("fail", kinds, extent.place + first, extent.place + end)

    def fail_everywhere(self, kinds):
        """The file system's own blocks too, so it may give up until it is mounted again."""
        self._order("fail", kinds, 0, self._image.stat().st_size)

    def hold_next_flush(self):
        self._order("hold")

    def stall_reads(self):
        self._order("stall")

    def reads_in_flight(self):
        device = self.root.stat().st_dev
        counts = pathlib.Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}/inflight")
        return int(counts.read_text().split()[0])

    def release(self):
        self._order("release")

    def cut_power(self, rng):
        self._order("cut", rng.getrandbits(63))

    def heal(self):
        self._order("heal")

    def remount(self, heal=False):
        """Empties the page cache, as a reboot does. What is dirty is written, if it can be."""
        self._unmount()
        if heal:
            self.heal()
        self._mount()

    def extents(self):
        most = 64 * MIB // PAGE
        query = bytearray(struct.pack("QQIIII", 0, 1 << 50, 0, 0, most, 0) + bytes(56 * most))
        with open(self.pool.path, "rb") as file:
            fcntl.ioctl(file, _FS_IOC_FIEMAP, query)
        (count,) = struct.unpack_from("I", query, 20)
        return [Extent(offset, place, length, not flags & _FIEMAP_EXTENT_UNWRITTEN)
                for offset, place, length, flags
                in struct.iter_unpack("QQQ16xI12x", query[32:32 + 56 * count])]

    def stored(self):
        """The pool as it is on the disk, whatever fails. The page cache learns nothing of it."""
        contents = bytearray(self.pool.path.stat().st_size)
        with open(self._image, "rb") as image:
            for offset, place, length, written in self.extents():
                if written:
                    os.preadv(image.fileno(), [memoryview(contents)[offset:offset + length]], place)
        return contents

    def rot(self, page, rng):
        """Changes a page on the disk, beneath the page cache."""
        (extent,) = (it for it in self.extents() if 0 <= page - it.offset < it.length)
        assert extent.written
        with open(self._image, "r+b") as image:
            os.pwrite(image.fileno(), rng.randbytes(PAGE), extent.place + page - extent.offset)

    def write_back(self):
        """What the kernel does by itself within half a minute. It may fail."""
        with open(self.pool.path, "rb") as file:
            _libc.sync_file_range(file.fileno(), ctypes.c_long(0), ctypes.c_long(0),
                                  _SYNC_FILE_RANGE_WRITE_AND_WAIT)

    def reclaim(self, daemon=None):
        """What the kernel does to the pool's clean pages when memory is short."""
        if daemon:
            process = os.pidfd_open(daemon.process.pid)
            for line in pathlib.Path(f"/proc/{daemon.process.pid}/maps").read_text().splitlines():
                if line.endswith(str(self.pool.path)):
                    start, end = (int(word, 16) for word in line.split()[0].split("-"))
                    _libc.syscall(_SYS_PROCESS_MADVISE, process,
                                  (ctypes.c_size_t * 2)(start, end - start), ctypes.c_size_t(1),
                                  _MADV_PAGEOUT, 0)
            os.close(process)
        with open(self.pool.path, "rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
