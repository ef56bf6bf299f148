"""Large values do not keep a worker from small calls."""

import pathlib
import re

import pytest

from harness import MIB, TIMEOUT, wait_until
from protos import get, kv, put


def test_small_calls_are_answered_during_a_large_put(start):
    daemon = start(size="128MiB", workers=1)
    request = kv.PutRequest(key=b"big", value=bytes(32 * MIB))

    # Nothing can make the two meet, so this tries until they have. Were the worker busy with the
    # put, no number of tries would do.
    def overtakes():
        daemon.delete(b"big")
        large = daemon.kv.Put.future(request, TIMEOUT)
        wait_until(lambda: large.done() or daemon.status().space.used_bytes > 2 * MIB)
        small_version = daemon.put(b"small", b"v")
        return small_version < large.result().version
    assert any(overtakes() for _ in range(20))


@pytest.mark.both_media
def test_large_reads_leave_the_worker_and_run_once(start):
    daemon = start(workers=1)
    value = b"v" * 4 * MIB
    daemon.put(b"big", value)
    once = put(b"count", b"1", expected_version=daemon.put(b"count", b""))
    names = pathlib.Path(f"/proc/{daemon.process.pid}/task").glob("*/comm")
    sides = {path.with_name("status"): path.read_text().strip() for path in names}

    def times_woken(side):
        files = [file for file, name in sides.items() if name == side]
        wait_until(lambda: all("sleeping" in file.read_text() for file in files))
        return [re.search(r"^voluntary_ctxt_switches:.*", file.read_text(), re.M)[0]
                for file in files]

    for side, read in (
            ("pangolin-reads", lambda: daemon.value(b"big")),
            ("pangolin-reads", lambda: daemon.scan()[0].value),
            ("pangolin-writes", lambda: daemon.txn([once, get(b"big")])[1].get.value),
            ("pangolin-reads", lambda: daemon.pipeline([get(b"count"), get(b"big")])[1].get.value)):
        before = times_woken(side)
        assert daemon.scan(prefix=b"count")[0].value == daemon.value(b"count")
        assert times_woken(side) == before
        assert read() == value
        assert times_woken(side) != before
    assert daemon.value(b"count") == b"1"
