"""DeleteRange and Count."""

import pytest

from harness import KIB, Code, error_code, fails_with
from protos import put


@pytest.mark.both_media
def test_they_have_the_bounds_of_a_scan(daemon):
    daemon.load({b"%c/%05d" % (letter, n): b"v" for letter in b"abc" for n in range(3000)})
    assert daemon.count() == 9000
    for bounds in ({"prefix": b"b/", "start_key": b"b/00500"}, {"end_key": b"a/00007"},
                   {"start_key": b"z", "end_key": b"a"}, {"start_key": b"b/00499"}):
        expected, before = len(daemon.scan(**bounds)), daemon.count()
        assert daemon.count(**bounds) == daemon.delete_range(**bounds) == expected
        assert not daemon.scan(**bounds) and daemon.count() == before - expected


def test_everything_is_deleted_only_if_the_request_says_so(daemon):
    daemon.load({b"a": b"1", b"b": b"2"})
    with fails_with(Code.INVALID_ARGUMENT, "all"):
        daemon.delete_range(prefix=b"", start_key=b"", end_key=b"")
    assert daemon.delete_range(prefix=b"a", all=True) == 1
    assert daemon.delete_range(all=True) == 1


@pytest.mark.both_media
def test_a_full_pool_is_emptied_and_its_watcher_told(start):
    daemon = start(flags=("--history", "1MiB"))
    stored = 0
    for size in (30 * KIB, KIB, 10):
        for first in range(0, 100_000, 100):
            results = daemon.pipeline([put(b"%d/%d" % (size, first + n), bytes(size))
                                       for n in range(100)])
            stored += sum(result.HasField("put") for result in results)
            if error_code(results[-1]) == Code.RESOURCE_EXHAUSTED:
                break
    assert error_code(results[-1]) == Code.RESOURCE_EXHAUSTED
    responses = daemon.watch()
    next(responses)
    assert daemon.delete_range(all=True) == stored
    keys = set()
    while len(keys) < stored:
        keys |= {change.entry.key for change in next(responses).changes}
    assert daemon.count() == 0
