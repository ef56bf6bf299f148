"""Starting, refusing to start, and stopping."""

import os
import queue
import re
import shutil
import signal
import socket
import struct
import subprocess
import time

import grpc
import pytest

import protos
from harness import (KIB, MIB, PAGE, SMALL_WINDOW, TIMEOUT, Client, Code, Pool, fails_with,
                     repeating, wait_until)
from protos import admin, kv, put


def refused(pool, *flags, status=1, listen="127.0.0.1:0", wrapper=()):
    """Asserts that the daemon exits and leaves the pool's folder as it was. Returns its message."""
    def state():
        return pool.files(), pool.path.is_file() and pool.digest()

    before = state()
    result = pool.run("pangolind", "--pool", pool.path, "--listen", listen, *flags, wrapper=wrapper)
    assert result.returncode == status, result.stderr
    assert state() == before
    return result.stderr


def test_a_missing_pool_is_not_an_empty_store(pool):
    assert "--create" in refused(pool)


def test_a_pool_in_use_is_refused(daemon, pool):
    assert "in use" in refused(pool, "--create", "64MiB")
    assert daemon.put(b"k", b"v")


def test_a_port_in_use_is_refused_before_the_pool_is_made(daemon, tmp_path):
    (tmp_path / "other").mkdir()
    other = Pool(tmp_path / "other", "file")
    assert "in use" in refused(other, "--create", "64MiB", listen=daemon.address)


@pytest.mark.parametrize("size", [0, 100, 64 * MIB])
def test_somebody_elses_file_is_refused(pool, size):
    pool.path.write_bytes((b"Dear diary, " * (size // 12 + 1))[:size])
    assert "not a" in refused(pool, "--create", "64MiB")


def test_a_pool_of_another_program_is_refused_before_it_is_upgraded(pool):
    subprocess.run(["zstd", "-qd", protos.REPOSITORY / "tests/format/v1-objects.pool.zst",
                    "-o", pool.path], check=True)
    before = pool.digest()
    assert "another program" in refused(pool, "--create", "64MiB")
    repair = pool.tool("check", "--repair")
    assert repair.returncode == 1 and "another program" in repair.stderr
    assert pool.digest() == before


def test_a_file_of_zeros_is_not_taken_for_a_new_pool(pool):
    pool.path.write_bytes(bytes(64 * MIB))
    assert "not a" in refused(pool, "--create", "64MiB")


@pytest.mark.parametrize("size", [8 * KIB, 70 * MIB, 80 * MIB - 4 * KIB])
def test_a_truncated_pool_is_refused(pool, size):
    assert pool.tool("create", "--size", "80MiB").returncode == 0
    os.truncate(pool.path, size)
    assert "truncated" in refused(pool, "--create", "80MiB")


def crc32c(data):
    crc = 0xffffffff
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ (0x82f63b78 if crc & 1 else 0)
    return crc ^ 0xffffffff


def test_a_newer_format_is_refused(pool):
    assert pool.tool("create", "--size", "64MiB").returncode == 0
    # Every format starts with 8 bytes of magic, its version and the page's checksum.
    page = pool.read(0, PAGE)
    newer = bytearray(page[:8] + struct.pack("<II", 3, 0) + page[16:])
    struct.pack_into("<I", newer, 12, crc32c(newer))
    for copy in re.finditer(re.escape(page), pool.path.read_bytes()):
        pool.overwrite(copy.start(), newer)
    assert re.search("format.* 3", refused(pool, "--create", "64MiB"))


def test_a_disk_too_full_leaves_no_file(pool):
    # tmpfs refuses this much at once, without first filling up.
    size = 2 * shutil.disk_usage(pool.folder).total + 64 * MIB
    assert "too full" in refused(pool, "--create", size)


def test_a_create_that_fails_part_way_leaves_no_file(pool):
    assert refused(pool, "--create", "64MiB", wrapper=["prlimit", f"--fsize={MIB}"])


@pytest.mark.parametrize("flag, value, message", [
    ("--create", "63MiB", "64 MiB"), ("--create", "0", "64 MiB"), ("--create", "-1", "not a size"),
    ("--create", "lots", "not a size"), ("--create", "", "not a size"),
    ("--create", "99999999999999TiB", "not a size"), ("--workers", "0", "--workers"),
    ("--scrub-interval", "10", "duration"), ("--scrub-interval", "-1s", "duration"),
    ("--scrub-every-transactions", "-1", "--scrub-every"), ("--wokers", "2", "--wokers")])
def test_a_bad_flag_is_a_usage_error(pool, flag, value, message):
    assert message in refused(pool, flag, value, status=2)


@pytest.mark.parametrize("address", ["7379", "127.0.0.1:65536", "127.0.0.1:", "unix:"])
def test_a_bad_address_is_a_usage_error(pool, address):
    assert "--listen" in refused(pool, "--create", "64MiB", listen=address, status=2)


def test_create_never_resizes_or_wipes(start, pool):
    size = 64 * MIB + 12345
    daemon = start(size=str(size))
    daemon.put(b"k", b"v")
    daemon.stop()
    length = pool.path.stat().st_size
    assert size - 4 * KIB < length <= size
    for other_size in ("64MiB", "128MiB"):
        daemon = start(size=other_size)
        assert daemon.contents() == {b"k": b"v"}
        daemon.stop()
        assert pool.path.stat().st_size == length


@pytest.mark.both_media
def test_status_is_honest(start, pool):
    daemon = start()
    daemon.put(b"k", b"v")
    status = daemon.status()
    emulated = pool.medium == "pmem"
    assert status.durability == (
        admin.DURABILITY_EMULATED_PMEM if emulated else admin.DURABILITY_MSYNC)
    assert ("not a power cut" in daemon.log()) == emulated
    if emulated:
        assert "tmpfs" in status.file_system_warning and status.file_system_warning in daemon.log()
    assert (status.health, status.key_count, status.format_version) == (admin.HEALTH_OK, 1, 2)
    space = status.space
    assert space.pool_bytes == 64 * MIB == (
        space.used_bytes + space.free_bytes + space.parity_bytes + space.metadata_bytes)
    for capability in (status.bad_block_list, status.unsafe_shutdown_count):
        assert not capability.available and capability.reason

    for end, clean in (("stop", True), ("kill", False)):
        getattr(daemon, end)()
        daemon = start()
        assert (daemon.status().recovery.clean_shutdown, daemon.status().uuid) == (
            clean, status.uuid)


def test_a_restart_gets_the_same_port_at_once(start):
    daemon = start()
    for end in ("kill", "stop"):
        client = Client(daemon.address)
        client.put(b"k", end.encode())
        getattr(daemon, end)()
        client.channel.close()
        daemon = start(listen=daemon.address)
        assert daemon.value(b"k") == end.encode()


def test_a_live_unix_socket_is_kept_and_a_stale_one_replaced(start, pool, tmp_path):
    address = f"unix:{pool.folder}/socket"
    daemon = start(listen=address)
    (tmp_path / "other").mkdir()
    assert "in use" in refused(Pool(tmp_path / "other", "file"), "--create=64MiB", listen=address)
    daemon.put(b"k", b"v")
    daemon.kill()
    daemon = start(listen=address)
    assert daemon.value(b"k") == b"v"
    daemon.stop()
    assert pool.files() == ["test.pool"]
    assert "in use" in refused(pool, listen=f"unix:{pool.path}")


def test_connections_are_accepted_again_after_descriptors_run_out(start):
    daemon = start(wrapper=["prlimit", "--nofile=96:96"])
    daemon.put(b"k", b"v")
    host, port = daemon.address.rsplit(":", 1)
    flood = [socket.create_connection((host, int(port)), TIMEOUT) for _ in range(150)]
    assert flood[-1].recv(1) == b""
    assert daemon.value(b"k") == b"v"
    for connection in flood:
        connection.close()
    request = kv.GetRequest(key=b"k")
    assert Client(daemon.address).kv.Get(request, TIMEOUT, wait_for_ready=True).value == b"v"


def test_reflection_describes_every_service(daemon):
    def ask(**fields):
        stub = protos.reflection_grpc.ServerReflectionStub(daemon.channel)
        request = protos.reflection.ServerReflectionRequest(**fields)
        (response,) = stub.ServerReflectionInfo(iter([request]), TIMEOUT)
        return response

    names = {service.name for service in ask(list_services="").list_services_response.service}
    assert names >= {"pangolin.v1.Kv", "pangolin.v1.Admin", "grpc.health.v1.Health"}
    for name in names:
        assert ask(file_containing_symbol=name).HasField("file_descriptor_response"), name
    files = ask(file_by_filename="pangolin/v1/kv.proto").file_descriptor_response
    assert b"PipelineRequest" in files.file_descriptor_proto[0]
    assert ask(file_containing_symbol="no.Such").error_response.error_code == 5


def test_health_knows_its_services(daemon):
    assert all(map(daemon.serving, ["", "pangolin.v1.Kv", "pangolin.v1.Admin", "pool"]))
    with fails_with(Code.NOT_FOUND):
        daemon.serving("other")


@pytest.mark.parametrize("stop_signal", [signal.SIGTERM, signal.SIGINT])
def test_a_stop_ends_idle_streams_by_name(daemon, stop_signal):
    requests = queue.Queue()
    requests.put(kv.PipelineRequest(operations=[put(b"k", b"v")]))
    stream = daemon.kv.Pipeline(iter(requests.get, None), TIMEOUT)
    watch = daemon.health.Watch(protos.health.HealthCheckRequest(), TIMEOUT)
    assert next(stream).results[0].put.version
    assert next(watch).status == protos.health.HealthCheckResponse.SERVING
    daemon.process.send_signal(stop_signal)
    with fails_with(Code.UNAVAILABLE, "stopping"):
        next(stream)
    requests.put(None)
    assert next(watch).status == protos.health.HealthCheckResponse.NOT_SERVING
    daemon.wait_for_clean_exit()


def test_a_stop_finishes_a_scan_but_does_not_wait_for_ever(daemon):
    daemon.load({b"%03d" % i: b"v" * 128 * KIB for i in range(200)})
    reader = Client(daemon.address, SMALL_WINDOW)
    moving, stalled = (reader.kv.Scan(kv.ScanRequest(), TIMEOUT) for _ in range(2))
    count = len(next(moving).entries)
    next(stalled)
    daemon.process.terminate()
    daemon.wait_for_log("stopping")
    assert count + sum(len(page.entries) for page in moving) == 200
    daemon.wait_for_clean_exit()
    with pytest.raises(grpc.RpcError):
        list(stalled)


@pytest.mark.parametrize("timeout, least, most", [("0", 0, 4), ("1500ms", 1.5, 4.9)])
def test_the_drain_has_the_deadline_that_is_set(start, timeout, least, most):
    daemon = start(flags=("--drain-timeout", timeout))
    daemon.load({b"%03d" % i: b"v" * 128 * KIB for i in range(50)})
    stalled = Client(daemon.address, SMALL_WINDOW).kv.Scan(kv.ScanRequest(), TIMEOUT)
    next(stalled)
    began = time.monotonic()
    daemon.stop()
    assert least <= time.monotonic() - began < most


def test_systemd_hears_of_readiness_and_of_the_stop(start, pool):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        pool.environment["NOTIFY_SOCKET"] = str(pool.folder / "notify")
        systemd.bind(pool.environment["NOTIFY_SOCKET"])
        systemd.settimeout(TIMEOUT)
        daemon = start()
        assert b"READY=1" in systemd.recv(1000).split()
        assert daemon.reload() and daemon.put(b"k", b"v")
        daemon.stop()
        assert systemd.recv(1000) == b"STOPPING=1"


@pytest.mark.both_media
def test_a_stop_under_load_keeps_every_answered_write(start):
    daemon = start()
    answered = []

    def writer(name):
        client = Client(daemon.address)

        def write():
            key = b"%d-%d" % (name, len(answered))
            client.put(key, key)
            answered.append(key)
        return write

    with repeating(*map(writer, range(6)), until_killed=True):
        wait_until(lambda: len(answered) > 200)
        daemon.process.terminate()
        daemon.wait_for_clean_exit()
    daemon = start()
    assert daemon.status().recovery.clean_shutdown
    assert daemon.contents().items() >= {(key, key) for key in answered}
