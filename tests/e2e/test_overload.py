"""More connections, streams and bytes than the daemon allows, and clients that never read."""

import os
import queue
import socket
import subprocess
import sys
import time

import grpc
import pytest

from harness import (BIN, KIB, METRICS, MIB, SMALL_WINDOW, TIMEOUT, Client, Code, error_code,
                     fails_with, repeating, wait_until)
from protos import admin, get, kv, put

LIMIT = 128 * MIB
TIGHT = ("--max-bytes-in-flight", str(LIMIT), *METRICS)


def refusals(daemon, reason):
    return daemon.metrics()[f'refusals_total{{reason="{reason}"}}']


def succeeds(call):
    try:
        return call()
    except grpc.RpcError as error:
        assert error.code() in (Code.RESOURCE_EXHAUSTED, Code.UNAVAILABLE)
        return None


def test_connections_past_the_limit_are_closed_and_silent_ones_dropped(start, pool):
    local = f"unix:{pool.folder}/socket"
    daemon = start(flags=("--max-connections", "8", "--stall-timeout", "2s", "--listen", local,
                          *METRICS))
    daemon.put(b"k", b"v")
    host, port = daemon.address.rsplit(":", 1)
    flood = [socket.create_connection((host, int(port)), TIMEOUT) for _ in range(100)]
    assert flood[-1].recv(1) == b"" and flood[6].recv(1) != b""
    assert refusals(daemon, "connections") >= 93
    assert daemon.value(b"k") == Client(local).value(b"k") == b"v"
    # The flood's ends stay open, so only the daemon can make room.
    wait_until(lambda: daemon.metrics()[f'connections{{address="{daemon.address}"}}'] == 1)
    assert Client(daemon.address).value(b"k") == b"v"
    daemon.wait_for_log(r"refused a connection .*\(from 127\.0\.0\.1:\d+\)")
    for connection in flood:
        connection.close()


def test_streams_past_the_limit_are_refused(start):
    daemon = start(flags=("--max-streams", "3", *METRICS))
    requests = queue.Queue()
    streams = [Client(daemon.address).kv.Pipeline(iter(requests.get, None), TIMEOUT)
               for _ in range(3)]
    wait_until(lambda: daemon.metrics()["streams"] == 3)
    for stream in (daemon.scan, lambda: daemon.pipeline([put(b"k", b"v")])):
        with fails_with(Code.RESOURCE_EXHAUSTED, "too many streams.* 3"):
            stream()
    assert daemon.value(b"k") is None and refusals(daemon, "streams") == 2
    for _ in streams:
        requests.put(None)
    wait_until(lambda: daemon.metrics()["streams"] == 0)
    assert daemon.scan() == []


@pytest.mark.parametrize("pool, method, request_message", [
    ("pmem", "Get", kv.GetRequest(key=b"big")),
    ("pmem", "Scan", kv.ScanRequest()),
    # With a write in it, this one cannot be run again on a side thread.
    *((medium, "Pipeline", kv.PipelineRequest(operations=[put(b"k", b"v"), get(b"big")]))
      for medium in ("pmem", "file")),
], ids=["get", "scan", "pipeline", "pipeline-on-a-disk"], indirect=["pool"])
def test_clients_that_never_read_take_bounded_memory(start, method, request_message):
    daemon = start(flags=(*TIGHT, "--stall-timeout", "1s"))
    daemon.put(b"big", b"v" * 8 * MIB)
    deaf = Client(daemon.address, SMALL_WINDOW)
    # As a stream of responses, which Python does not read until it is asked to.
    call = deaf.channel.unary_stream(f"/pangolin.v1.Kv/{method}")
    with daemon.memory_bounded_by(LIMIT + 32 * MIB, "VmHWM"):
        calls = [call(request_message.SerializeToString(), TIMEOUT) for _ in range(100)]
        wait_until(lambda: refusals(daemon, "bytes_in_flight") >= 50)
        assert daemon.put(b"small", b"v") and daemon.value(b"small") == b"v"
        wait_until(lambda: refusals(daemon, "stalled") >= 10)
        assert wait_until(lambda: succeeds(lambda: daemon.value(b"big"))) == b"v" * 8 * MIB
    deaf.channel.close()
    del calls
    wait_until(lambda: daemon.metrics()["unsent_bytes"] == 0)


def test_a_read_past_the_budget_is_told_why_and_a_pause_is_harmless_until_then(start):
    daemon = start(size="128MiB", flags=(*TIGHT, "--stall-timeout", "1h"))
    daemon.put(b"big", b"v" * 40 * MIB)
    deaf = Client(daemon.address, SMALL_WINDOW)
    paused = [deaf.kv.Scan(kv.ScanRequest(), TIMEOUT) for _ in range(2)]
    wait_until(lambda: daemon.metrics()["unsent_bytes"] >= 80 * MIB)
    for read in (lambda: daemon.get(b"big"), daemon.scan,
                 lambda: daemon.txn([put(b"k", b"v"), get(b"big")])):
        with fails_with(Code.RESOURCE_EXHAUSTED, "bytes in flight"):
            read()
    assert list(map(error_code, daemon.pipeline([get(b"big"), get(b"k")]))) == [
        Code.RESOURCE_EXHAUSTED, Code.OK]
    assert daemon.value(b"k") is None
    paused[0].cancel()
    assert len(list(paused[1])) == 1
    wait_until(lambda: daemon.metrics()["unsent_bytes"] == 0)


def test_an_oversized_request_is_not_buffered_whole(start):
    daemon = start(flags=TIGHT)
    with daemon.memory_bounded_by(LIMIT + 32 * MIB, "VmHWM"):
        with fails_with(Code.RESOURCE_EXHAUSTED):
            daemon.channel.unary_unary("/pangolin.v1.Kv/Put")(bytes(200 * MIB), TIMEOUT)
    assert Client(daemon.address).put(b"k", b"v")


def test_small_requests_are_freed_safely_while_grpcs_quota_is_used_up(start):
    daemon = start(workers=2, flags=("--max-bytes-in-flight", "16MiB"))
    readers = [Client(daemon.address) for _ in range(3)]
    oversized = bytes(40 * MIB)
    codes = set()

    def read():
        calls = [reader.kv.Get.future(kv.GetRequest(key=bytes(500)), TIMEOUT)
                 for reader in readers * 30]
        codes.update(call.code() for call in calls)

    with repeating(read, read):
        for _ in range(40):
            put_raw = Client(daemon.address).channel.unary_unary("/pangolin.v1.Kv/Put")
            codes.add(put_raw.future(oversized, TIMEOUT).code())
    assert {Code.OK, Code.RESOURCE_EXHAUSTED} <= codes
    assert daemon.process.poll() is None and Client(daemon.address).put(b"k", b"v")


def test_timeouts_outlast_a_step_back_of_the_clock(start, shim):
    daemon = start(flags=("--stall-timeout", "2s"))
    host, port = daemon.address.rsplit(":", 1)
    with socket.create_connection((host, int(port)), TIMEOUT) as silent:
        assert silent.recv(4096) != b""
        time.sleep(0.2)  # until the timer's thread sleeps
        shim.shift_clock(-3600)
        while silent.recv(4096) != b"":
            pass


def test_unknown_fields_to_other_services_take_bounded_memory(daemon):
    request = b"\x78\x00" * (8 * MIB)
    with daemon.memory_bounded_by(80 * MIB, "VmHWM"):
        for path in ("pangolin.v1.Admin/GetStatus", "grpc.health.v1.Health/Check",
                     "grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo"):
            with fails_with(Code.RESOURCE_EXHAUSTED, "65536"):
                list(daemon.channel.stream_stream(f"/{path}")(iter([request]), TIMEOUT))
            with fails_with(Code.INVALID_ARGUMENT, "malformed"):
                list(daemon.channel.stream_stream(f"/{path}")(iter([b"\xff"]), TIMEOUT))


def test_a_backup_that_is_not_read_is_cut_off(start):
    daemon = start(flags=("--stall-timeout", "1s", *METRICS))
    daemon.load({b"%03d" % i: b"v" * 128 * KIB for i in range(60)})
    deaf = Client(daemon.address, SMALL_WINDOW)
    backups = [deaf.admin.Backup(admin.BackupRequest(), TIMEOUT) for _ in range(5)]
    wait_until(lambda: daemon.log().count("failed after") == 4)
    endings = []
    for backup in backups:
        with pytest.raises(grpc.RpcError) as caught:
            list(backup)
        endings.append(caught.value.details().split(" ")[:3])
    assert sorted(endings) == [["the", "client", "left"]] * 4 + [["too", "many", "calls"]]
    assert daemon.metrics()["last_backup_timestamp_seconds"] == 0
    assert list(daemon.admin.Backup(admin.BackupRequest(), TIMEOUT))[-1].keys_copied == 60
    daemon.wait_for_log("backup to .* done: 60 keys")
    assert daemon.metrics()["last_backup_timestamp_seconds"] > 0


def test_a_backup_that_is_read_slowly_but_steadily_is_not(start):
    """With a timeout of 2 s, 450 kB/s is what 30 kB/s is with the default."""
    daemon = start(flags=("--stall-timeout", "2s"))
    daemon.load({b"%03d" % i: b"v" * 128 * KIB for i in range(300)})
    # The second has opened its window wide, as a stock client soon does by itself.
    wide = Client(daemon.address, [("grpc.http2.lookahead_bytes", 8 * MIB), *SMALL_WINDOW])
    chunks = wide.admin.Backup(admin.BackupRequest(), TIMEOUT)
    with subprocess.Popen([BIN / "pangolinctl", "-s", daemon.address, "backup", "-"],
                          stdout=subprocess.PIPE) as piped:
        began, read_by_stock = time.monotonic(), 0
        for step in range(1, 100):
            time.sleep(max(0, began + step * 0.05 - time.monotonic()))
            assert piped.stdout.read(22_500)
            while read_by_stock < step * 22_500:
                read_by_stock += len(next(chunks).data)
        piped.stdout.read()
    assert piped.returncode == 0 and list(chunks)[-1].keys_copied == 300


def test_a_stop_ends_a_backup(daemon):
    daemon.load({b"%03d" % i: b"v" * 128 * KIB for i in range(100)})
    backup = Client(daemon.address, SMALL_WINDOW).admin.Backup(admin.BackupRequest(), TIMEOUT)
    next(backup)
    daemon.process.terminate()
    wait_until(lambda: not succeeds(daemon.serving))
    with fails_with(Code.UNAVAILABLE, "stopping"):
        list(backup)
    daemon.wait_for_clean_exit()


# It opens its window wide and then stops, as under Ctrl-Z, so the daemon's socket fills up.
SUSPENDED = """
import os, signal, sys, grpc
channel = grpc.insecure_channel(sys.argv[1], [("grpc.http2.lookahead_bytes", 64 << 20)])
channel.unary_unary("/pangolin.v1.Admin/GetStatus")(b"")
call = channel.unary_stream(sys.argv[2])(b"")
next(call), next(call)
os.kill(os.getpid(), signal.SIGSTOP)
"""


@pytest.mark.parametrize("method", ["Admin/Backup", "Kv/Scan"])
def test_a_suspended_client_holds_neither_a_backup_nor_the_stop(start, pool, method):
    daemon = start(listen=f"unix:{pool.folder}/socket",
                   flags=("--stall-timeout", "1s", "--drain-timeout", "100ms"))
    daemon.load({b"%03d" % i: b"v" * 128 * KIB for i in range(200)})
    command = [sys.executable, "-c", SUSPENDED, daemon.address, f"/pangolin.v1.{method}"]
    with subprocess.Popen(command) as client:
        try:
            assert os.WIFSTOPPED(os.waitpid(client.pid, os.WUNTRACED)[1])
            if method == "Admin/Backup":
                daemon.wait_for_log("backup to .* failed after .* unread")
            daemon.stop()
        finally:
            client.kill()
