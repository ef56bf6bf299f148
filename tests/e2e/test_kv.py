"""The comments of kv.proto, one by one."""

import time

import pytest

from harness import KIB, MIB, TIMEOUT, Client, Code, error_code, fails_with, repeating, wait_until
from protos import check, get, kv, put, remove


def test_keys_and_values_may_be_any_bytes(daemon):
    keys = [b"\0", b"\0\0", b"\0" * 4096, b"\xff" * 4096, b"a\0b", b"a", bytes(range(256))]
    for key in keys:
        daemon.put(key, key[::-1] + b"\0")
    assert [daemon.value(key) for key in keys] == [key[::-1] + b"\0" for key in keys]
    assert [entry.key for entry in daemon.scan()] == sorted(keys)


def test_an_empty_value_is_not_a_missing_key(daemon):
    assert daemon.get(b"k") == kv.GetResponse()
    version = daemon.put(b"k", b"")
    assert daemon.get(b"k") == kv.GetResponse(found=True, version=version)
    assert daemon.delete(b"k")
    assert not daemon.delete(b"k")
    assert daemon.value(b"k") is None


def test_versions_rise_across_deletes_and_restarts(start):
    daemon = start()
    versions = [daemon.put(b"k", b"1"), daemon.put(b"k", b"2")]
    for end in ("stop", "kill"):
        daemon.delete(b"k")
        getattr(daemon, end)()
        daemon = start()
        versions.append(daemon.put(b"k", b"3"))
    assert 0 < versions[0] < versions[1] < versions[2] < versions[3]


def test_conditions(daemon):
    version = daemon.put(b"k", b"first", expected_version=0)
    for wrong in (0, version + 1, 2**64 - 1):
        with fails_with(Code.ABORTED, "version"):
            daemon.put(b"k", b"other", expected_version=wrong)
        with fails_with(Code.ABORTED, "version"):
            daemon.delete(b"k", expected_version=wrong)
    assert daemon.value(b"k") == b"first"
    version = daemon.put(b"k", b"second", expected_version=version)
    assert daemon.delete(b"k", expected_version=version)
    assert not daemon.delete(b"k", expected_version=0)


def test_txn_operations_see_those_before_them(daemon):
    results = daemon.txn([check(b"k", 0), put(b"k", b"v"), get(b"k"), remove(b"k"), get(b"k")])
    assert [r.WhichOneof("kind") for r in results] == [None, "put", "get", "remove", "get"]
    assert (results[2].get.value, results[2].get.version) == (b"v", results[1].put.version)
    assert results[3].remove.found and not results[4].get.found
    assert not daemon.txn([])


@pytest.mark.parametrize("bad, code", [(check(b"old", 0), Code.ABORTED),
                                       (kv.Operation(), Code.INVALID_ARGUMENT),
                                       (get(b""), Code.INVALID_ARGUMENT)])
def test_one_bad_operation_fails_a_txn_but_not_a_pipeline(daemon, bad, code):
    daemon.put(b"old", b"1")
    operations = [put(b"new", b"2"), bad, remove(b"old")]
    with fails_with(code):
        daemon.txn(operations)
    assert daemon.contents() == {b"old": b"1"}
    results = daemon.pipeline(operations)
    assert [error_code(result) for result in results] == [Code.OK, code, Code.OK]
    assert results[1].error.message
    assert daemon.contents() == {b"new": b"2"}


@pytest.mark.both_media
def test_pipeline_answers_each_request_in_order(daemon):
    requests = [kv.PipelineRequest(operations=[get(b"n"), put(b"n", b"%d" % i)])
                for i in range(200)]
    *responses, empty = daemon.kv.Pipeline(iter([*requests, kv.PipelineRequest()]), TIMEOUT)
    assert [r.results[0].get.value for r in responses] == [b""] + [b"%d" % i for i in range(199)]
    assert not empty.results


def test_calls_that_share_a_commit_get_their_own_answers(daemon):
    puts = [daemon.kv.Put.future(kv.PutRequest(key=b"%d" % i, value=b"v%d" % i,
                                               expected_version=i % 2), TIMEOUT)
            for i in range(600)]
    assert [call.code() for call in puts] == [Code.OK, Code.ABORTED] * 300
    gets = [daemon.kv.Get.future(kv.GetRequest(key=b"%d" % i), TIMEOUT) for i in range(600)]
    assert [call.result().value for call in gets] == [
        b"" if i % 2 else b"v%d" % i for i in range(600)]


def test_scan_bounds_combine(daemon):
    keys = [b"a", b"b", b"b\0", b"ba", b"b\xff", b"b\xff\xff", b"c", b"\xff", b"\xff" * 4096]
    daemon.load({key: b"v" for key in keys})

    def scan(**fields):
        return [entry.key for entry in daemon.scan(**fields)]

    assert scan(start_key=b"b", end_key=b"ba") == [b"b", b"b\0"]
    assert scan(prefix=b"b\xff", reverse=True) == [b"b\xff\xff", b"b\xff"]
    assert scan(prefix=b"b", start_key=b"b\0", end_key=b"z", limit=2) == [b"b\0", b"ba"]
    assert scan(end_key=b"c", reverse=True, limit=1) == [b"b\xff\xff"]
    assert scan(prefix=b"\xff") == keys[-2:]
    assert scan(start_key=b"c", end_key=b"a") == []
    assert scan(start_key=b"\xff" * 5000) == scan(prefix=b"\xff" * 5000) == []
    assert scan(end_key=b"\xff" * 5000) == keys
    assert all(e.version and not e.value for e in daemon.scan(keys_only=True))


def test_scan_pages_fit_a_stock_client(daemon, rng):
    values = {b"%05d" % i: rng.randbytes(rng.choice([1, 1000, 6000])) for i in range(4000)}
    values[b"02000"] = rng.randbytes(3 * MIB)
    daemon.load(values)
    pages = list(daemon.kv.Scan(kv.ScanRequest(), TIMEOUT))
    assert all(page.ByteSize() <= MIB or len(page.entries) == 1 for page in pages)
    assert [(e.key, e.value) for page in pages for e in page.entries] == sorted(values.items())
    assert len(daemon.scan(limit=2500, keys_only=True)) == 2500


@pytest.mark.parametrize("reverse", [False, True])
def test_scan_beside_writers_shows_each_quiet_key_once(daemon, rng, reverse):
    quiet = {b"%05d" % i: b"q" * KIB for i in range(0, 6000, 2)}
    daemon.load(quiet)
    writer = Client(daemon.address)

    def churn():
        keys = [b"%05d" % rng.randrange(1, 6000, 2) for _ in range(100)]
        writer.pipeline([put(key, b"w") if rng.random() < 0.6 else remove(key) for key in keys])

    with repeating(churn):
        for _ in range(10):
            keys = [entry.key for entry in daemon.scan(reverse=reverse)]
            assert keys == sorted(set(keys), reverse=reverse)
            assert quiet.keys() <= set(keys)


def sleep_past(unix_millis):
    wait_until(lambda: time.time() * 1000 > unix_millis + 1)


def test_an_expired_key_is_gone_for_every_call(daemon):
    before = int(time.time() * 1000)
    written = daemon.txn([put(key, b"v", ttl_millis=200) for key in (b"a", b"b", b"c")])
    daemon.put(b"later", b"v", ttl_millis=3_600_000)
    after = time.time() * 1000
    assert before <= daemon.get(b"later").expire_unix_millis - 3_600_000 <= after
    sleep_past(after + 200)
    assert daemon.value(b"a") is None
    assert list(daemon.contents()) == [b"later"]
    assert not daemon.delete(b"b")
    with fails_with(Code.ABORTED):
        daemon.txn([check(b"c", written[2].put.version)])
    assert daemon.put(b"c", b"new", expected_version=0) > written[2].put.version


def test_expiry_holds_across_a_restart(start):
    daemon = start()
    daemon.put(b"brief", b"v", ttl_millis=300)
    daemon.put(b"huge", b"v", ttl_millis=2**64 - 1)
    daemon.txn([put(b"renewed", b"v", ttl_millis=300), put(b"renewed", b"w")])
    now = time.time() * 1000
    daemon.kill()
    sleep_past(now + 300)
    daemon = start()
    assert daemon.contents() == {b"huge": b"v", b"renewed": b"w"}
    assert daemon.get(b"huge").expire_unix_millis > 2 * now
    assert daemon.get(b"renewed").expire_unix_millis == 0


@pytest.mark.parametrize("wrong", [365 * 86400, -365 * 86400])
def test_a_clock_that_is_put_nearly_right_while_the_daemon_is_down(start, shim, wrong):
    daemon = start()
    daemon.put(b"day", b"v", ttl_millis=86_400_000)
    shim.shift_clock(wrong)
    daemon.put(b"brief", b"v", ttl_millis=300)
    now = time.time() * 1000
    daemon.kill()
    shim.shift_clock(-60)
    sleep_past(now + 310)
    assert start().contents() == {b"day": b"v"}


def test_expired_space_comes_back_unread(daemon):
    empty = daemon.status().space.used_bytes
    daemon.txn([put(b"%d" % i, b"v" * 64 * KIB, ttl_millis=100) for i in range(200)])
    wait_until(lambda: daemon.status().key_count == 0)
    wait_until(lambda: daemon.status().space.used_bytes < empty + MIB)
