"""Requests that are malformed or too large, pools that are full, and clients that do not read."""

import queue
import subprocess
import sys

import grpc
import pytest
from google.protobuf.message import DecodeError

from damage import assert_whole
from harness import (KIB, MIB, SMALL_WINDOW, TIMEOUT, Client, Code, error_code, fails_with,
                     wait_until)
from protos import check, get, kv, put, remove


def call_raw(client, method, request):
    """Sends bytes as they are, and returns the responses as bytes."""
    call = client.channel.stream_stream(f"/pangolin.v1.Kv/{method}")
    return list(call(iter([request]), TIMEOUT))


@pytest.mark.parametrize("key, pattern", [(b"", "key"), (b"k" * 4097, "key.*(4096|4 KiB)")],
                         ids=["empty", "oversized"])
def test_a_bad_key_is_refused_by_every_call(daemon, key, pattern):
    for call in (lambda: daemon.put(key, b"v"), lambda: daemon.get(key),
                 lambda: daemon.delete(key), lambda: daemon.txn([check(key, 0)])):
        with fails_with(Code.INVALID_ARGUMENT, pattern):
            call()
    assert daemon.contents() == {}


def test_the_largest_value_fits_a_half_full_pool(start, rng):
    daemon = start(size="256MiB")
    filler = rng.randbytes(MIB)
    for i in range(128):
        daemon.put(b"%d" % i, filler)
    value = filler * 64
    daemon.put(b"big", value)
    with fails_with(Code.INVALID_ARGUMENT, "value.*(67108864|64 MiB)"):
        daemon.put(b"big", value + b"x")
    assert daemon.value(b"big") == value
    assert [entry.value for entry in daemon.scan(prefix=b"big")] == [value]


def test_a_read_past_the_response_limit_fails(daemon):
    daemon.put(b"k", b"v" * MIB)
    results = daemon.pipeline([get(b"k")] * 81 + [put(b"after", b"")])
    assert [error_code(r) for r in results] == (
        [Code.OK] * 79 + [Code.RESOURCE_EXHAUSTED] * 2 + [Code.OK])
    assert "limit" in results[79].error.message
    with fails_with(Code.RESOURCE_EXHAUSTED, "limit"):
        daemon.txn([remove(b"after")] + [get(b"k")] * 80)
    assert daemon.value(b"after") == b""


def test_errors_cannot_push_a_response_past_the_limit(daemon):
    daemon.put(b"k", b"v" * 16 * KIB)
    results = daemon.pipeline([get(b"k")] * 10_000)
    assert {error_code(r) for r in results} == {Code.OK, Code.RESOURCE_EXHAUSTED}
    assert sum(len(r.get.value) for r in results) > 79 * MIB


@pytest.mark.parametrize("method", ["txn", "pipeline"])
def test_ten_thousand_operations_are_the_limit(daemon, method):
    operations = [put(b"%d" % i, b"v") for i in range(10_001)]
    with fails_with(Code.INVALID_ARGUMENT, "operations.*10000"):
        getattr(daemon, method)(operations)
    assert daemon.status().key_count == 0
    assert len(getattr(daemon, method)(operations[1:])) == 10_000
    assert daemon.status().key_count == 10_000


@pytest.mark.parametrize("method, unit, pattern", [
    ("Txn", b"\x0a\x00", "operations"), ("Pipeline", b"\x0a\x00", "operations"),
    ("Get", b"\x78\x00", "key")], ids=["txn", "pipeline", "unknown-fields"])
def test_a_flood_of_empty_fields_takes_bounded_memory(daemon, method, unit, pattern):
    # gRPC holds the message once, and the daemon joins its pieces once.
    with daemon.memory_bounded_by(240 * MIB, "VmHWM"):
        with fails_with(Code.INVALID_ARGUMENT, pattern):
            call_raw(daemon, method, unit * (40 * MIB))


@pytest.mark.parametrize("method", ["Put", "Pipeline"])
def test_a_message_past_the_limit_is_refused(daemon, method):
    with fails_with(Code.RESOURCE_EXHAUSTED, str(80 * MIB)):
        call_raw(daemon, method, b"\0" * (80 * MIB + 1))
    assert daemon.put(b"k", b"v")


def test_a_compressed_request_is_refused(daemon):
    with fails_with(Code.UNIMPLEMENTED, "gzip"):
        daemon.kv.Put(kv.PutRequest(key=b"k", value=b"v" * MIB), TIMEOUT,
                      compression=grpc.Compression.Gzip)


@pytest.mark.parametrize("method", ["Put", "Get", "Delete", "Scan", "Txn", "Pipeline"])
def test_a_malformed_request_is_refused(daemon, method):
    for request in (b"\x0a\x05abc", b"\xff" * 11, b"\x00\x00", b"\x0c", b"\x7b" * 100_000,
                    b"\x0a\xff\xff\xff\xff\x0f"):
        with fails_with(Code.INVALID_ARGUMENT, "malformed"):
            call_raw(daemon, method, request)


def test_a_call_without_a_request_is_refused(daemon):
    # This breaks gRPC's own protocol, so the library answers before the daemon sees the call.
    with fails_with(Code.INTERNAL, "request"):
        list(daemon.channel.stream_stream("/pangolin.v1.Kv/Put")(iter([]), TIMEOUT))
    assert daemon.put(b"k", b"v")


def test_requests_are_read_as_protobuf_reads_them(daemon, rng):
    """Odd encodings must do what the stock parser's canonical form of them does."""
    pieces = [operation.SerializeToString() for operation in (
        put(b"a", b"1"), put(b"", b"2"), put(b"b", b"", expected_version=0), get(b"a"), get(b""),
        remove(b"a"), remove(b"", expected_version=7), check(b"b", 0), check(b"", 2**63))]
    pieces += [b"\x78\x01", b"\x7a\x01x", b"\x7d1234", b"\x7912345678", b"\x7b\x08\x01\x7c",
               b"\x08\x01"]

    def outcome(request):
        daemon.txn([remove(key) for key in daemon.contents()] + [put(b"a", b"0")])
        (response,) = map(kv.PipelineResponse.FromString, call_raw(daemon, "Pipeline", request))
        answers = [(r.WhichOneof("kind"), r.error.code, r.get.value) for r in response.results]
        return answers, daemon.contents()

    for _ in range(200):
        bodies = [b"".join(rng.choices(pieces, k=rng.randrange(4))) for _ in range(3)]
        request = bytearray(b"".join(b"\x0a" + bytes([len(body)]) + body for body in bodies))
        if rng.random() < 0.3:
            del request[rng.randrange(len(request)):]
        try:
            canonical = kv.PipelineRequest.FromString(bytes(request))
        except DecodeError:
            with fails_with(Code.INVALID_ARGUMENT, "malformed"):
                call_raw(daemon, "Pipeline", bytes(request))
            continue
        canonical.DiscardUnknownFields()
        assert outcome(bytes(request)) == outcome(canonical.SerializeToString()), request


def fill_up(client, value):
    """Stores copies of the value until the pool is full, and returns their keys."""
    keys = []
    count = max(1, min(2000, 4 * MIB // len(value)))
    for batch in range(1000):
        more = [b"%d-%d-%d" % (len(value), batch, i) for i in range(count)]
        codes = [error_code(r) for r in client.pipeline([put(key, value) for key in more])]
        assert set(codes) <= {Code.OK, Code.RESOURCE_EXHAUSTED}
        keys += [key for key, code in zip(more, codes) if code == Code.OK]
        if Code.RESOURCE_EXHAUSTED in codes:
            return keys
    raise AssertionError("the pool never filled")


def test_a_full_pool_keeps_its_data_and_allows_deletes(daemon):
    daemon.put(b"kept", b"old")
    small = fill_up(daemon, b"s" * 4000)
    used = daemon.status().space.used_bytes
    with fails_with(Code.RESOURCE_EXHAUSTED, "full"):
        daemon.put(b"kept", b"n" * 4 * MIB)
    with fails_with(Code.RESOURCE_EXHAUSTED, "full"):
        daemon.txn([remove(b"kept"), put(b"new", b"n" * 4 * MIB)])
    assert (daemon.value(b"kept"), daemon.value(b"new")) == (b"old", None)
    assert daemon.status().space.used_bytes <= used

    # What is freed is scattered between what stays, and must still serve large values.
    staying = small[::4]
    going = sorted(set(small) - set(staying))
    for first in range(0, len(going), 5000):
        results = daemon.pipeline([remove(key) for key in going[first:first + 5000]])
        assert all(result.remove.found for result in results)
    large = fill_up(daemon, b"l" * MIB)
    assert len(large) * MIB > 0.8 * len(going) * 4000
    assert_whole(daemon, {b"kept": b"old", **dict.fromkeys(staying, b"s" * 4000),
                          **dict.fromkeys(large, b"l" * MIB)})


def test_cancelled_puts_leak_nothing(start, rng):
    daemon = start()
    daemon.put(b"k", b"v")
    used = daemon.status().space.used_bytes
    request = kv.PutRequest(key=b"k", value=b"v" * 4 * MIB)
    for _ in range(30):
        daemon.kv.Put.future(request, rng.uniform(0.0005, 0.02)).exception()
    # Only a stop is sure to outlast every abandoned call.
    daemon.stop()
    daemon = start()
    daemon.put(b"k", b"v")
    assert daemon.status().space.used_bytes <= used + 64 * KIB


def test_stalled_scans_hold_nothing(start):
    daemon = start(workers=1)
    values = {b"%03d" % i: b"v" * 128 * KIB for i in range(320)}
    daemon.load(values)
    reader = Client(daemon.address, SMALL_WINDOW)
    with daemon.memory_bounded_by(64 * MIB):
        scans = [reader.kv.Scan(kv.ScanRequest(), TIMEOUT) for _ in range(16)]
        first_pages = [next(scan) for scan in scans]
        for key in values:
            daemon.put(key, b"new")
    rest = [entry for page in scans[0] for entry in page.entries]
    assert [entry.key for entry in [*first_pages[0].entries, *rest]] == list(values)
    assert rest[-1].value == b"new", "the daemon read ahead of its client"
    reader.channel.close()


def test_a_stalled_pipeline_is_held_back(start):
    daemon = start(workers=1)
    daemon.put(b"big", b"v" * MIB)
    reader = Client(daemon.address, SMALL_WINDOW)
    requests = queue.Queue()
    for i in range(300):
        requests.put(kv.PipelineRequest(operations=[put(b"count", b"%d" % i), get(b"big")]))
    with daemon.memory_bounded_by(32 * MIB):
        responses = reader.kv.Pipeline(iter(requests.get, None), TIMEOUT)
        requests.put(None)
        wait_until(lambda: daemon.value(b"count"))
        for _ in range(300):
            daemon.put(b"other", b"v")
    assert int(daemon.value(b"count")) < 20
    assert sum(len(response.results[1].get.value) for response in responses) == 300 * MIB


READER = """
import sys, grpc
channel = grpc.insecure_channel(sys.argv[1], [("grpc.http2.bdp_probe", 0),
                                              ("grpc.enable_http_proxy", 0)])
scans = [channel.unary_stream("/pangolin.v1.Kv/Scan")(b"") for _ in range(8)]
print(sum(len(next(scan)) > 0 for scan in scans), flush=True)
sys.stdin.read()
"""


def test_a_vanished_reader_leaves_nothing_behind(daemon):
    values = {b"%03d" % i: b"v" * 128 * KIB for i in range(100)}
    daemon.load(values)
    with subprocess.Popen([sys.executable, "-c", READER, daemon.address], stdin=subprocess.PIPE,
                          stdout=subprocess.PIPE) as reader:
        assert reader.stdout.readline() == b"8\n"
        reader.kill()
    assert_whole(daemon, values)
