"""Too little memory, too few threads or descriptors, and a log that nobody reads."""

import concurrent.futures
import fcntl
import json
import os
import resource
import signal
import socket
import subprocess
import threading
import tomllib

import grpc
import pytest

from harness import (BIN, KIB, METRICS, MIB, PAGE, SANITIZED, TIMEOUT, Client, Code, fails_with,
                     http_get, wait_until)
from protos import admin, kv, put

needs_plain_malloc = pytest.mark.skipif(SANITIZED, reason="a sanitizer reserves terabytes")


def defaults(pool, *wrapper):
    result = pool.run("pangolind", "--pool", pool.path, "--check-config", wrapper=wrapper)
    assert result.returncode == 0, result.stderr
    return tomllib.loads(result.stdout)


def test_default_workers_follow_the_affinity(pool):
    assert defaults(pool, "taskset", "-c", str(min(os.sched_getaffinity(0))))["workers"] == 1


@needs_plain_malloc
def test_default_bounds_follow_the_limit_on_memory(pool):
    assert defaults(pool, "prlimit", f"--data={640 * MIB}").items() >= {
        "max_bytes_in_flight": 64 * MIB, "max_connections": 1024, "max_streams": 4096,
        "cache": 32 * MIB}.items()
    assert defaults(pool, "prlimit", f"--data={640 * MIB}", "env", "PANGOLIN_CACHE=1GiB")[
        "cache"] == 1024 * MIB


@needs_plain_malloc
def test_the_pool_and_the_stacks_count_against_a_limit_on_addresses(start, pool):
    def code_of_get(_):
        return Client(daemon.address).kv.Get.future(kv.GetRequest(key=b"k"), TIMEOUT).code()

    limit = ("prlimit", f"--as={1280 * MIB}", f"--stack={8 * MIB}")
    without_pool = defaults(pool, *limit)["max_bytes_in_flight"]
    assert without_pool < defaults(pool, "prlimit", f"--data={1280 * MIB}")["max_bytes_in_flight"]
    daemon = start(size="120MiB", wrapper=limit)
    assert defaults(pool, *limit)["max_bytes_in_flight"] <= max(without_pool - 20 * MIB, 16 * MIB)
    daemon.put(b"k", bytes(30 * MIB))
    with concurrent.futures.ThreadPoolExecutor(6) as threads:
        codes = set(threads.map(code_of_get, range(6)))
    assert codes - {Code.RESOURCE_EXHAUSTED} == {Code.OK}


def test_a_txn_that_needs_too_much_memory_is_refused_whole(start):
    daemon = start(flags=("--max-bytes-in-flight", "16MiB"))
    old = {b"%04d" % i: b"o" * 8000 for i in range(1000)}
    daemon.load(old)
    with fails_with(Code.RESOURCE_EXHAUSTED, "memory"):
        daemon.txn([put(key, b"n" * 8000) for key in old])
    assert all(daemon.value(key) == value for key, value in old.items())
    assert daemon.txn([put(key, b"n" * 8000) for key in list(old)[:100]])
    assert "largest values and transactions will be refused" in daemon.log()


@needs_plain_malloc
@pytest.mark.parametrize("log_format, fails_in", [("text", "gRPC"), ("json", "the store")])
def test_a_failed_allocation_is_the_last_line(start, log_format, fails_in):
    daemon = start(size="256MiB", flags=("--log-format", log_format))
    daemon.put(b"big", b"v" * 64 * MIB)
    daemon.stop()
    daemon = start(flags=("--log-format", log_format))
    daemon.put(b"k", b"v")
    resource.prlimit(daemon.process.pid, resource.RLIMIT_DATA,
                     (daemon.memory("VmData") + 4 * MIB,) * 2)
    with pytest.raises(grpc.RpcError):
        daemon.put(b"big", bytes(64 * MIB)) if fails_in == "gRPC" else daemon.get(b"big")
    assert daemon.process.wait(TIMEOUT) == 1
    first, *_, last = daemon.log().splitlines()
    if log_format == "json":
        assert json.loads(last).items() >= {"level": "error", "message": "out of memory"}.items()
    else:
        assert last.split(" ", 1) == [last[:first.index(" ")], "error out of memory"]
    assert start().value(b"k") == b"v"


@needs_plain_malloc
@pytest.mark.parametrize("deadly", [signal.SIGABRT, signal.SIGSEGV])
def test_another_death_is_not_blamed_on_memory(start, deadly):
    daemon = start(wrapper=["prlimit", "--core=0"])
    daemon.process.send_signal(deadly)
    assert daemon.process.wait(TIMEOUT) == -deadly and "out of memory" not in daemon.log()


def test_with_too_few_threads_it_exits_with_1_and_with_just_enough_it_serves(start, pool, shim):
    def refusal(threads):
        shim.limit_threads(threads)
        result = pool.run("pangolind", "--pool", pool.path, "--create", "64MiB", "--workers", "2",
                          "--listen", "127.0.0.1:0", *METRICS)
        assert result.returncode == 1 and f"can start only {threads}:" in result.stderr
        return int(result.stderr.split("it needs ")[1].split()[0])

    needed = refusal(2)
    refusal(needed - 1)
    assert pool.files() == []
    shim.limit_threads(needed)
    daemon = start(scrub_interval="1h", flags=METRICS)
    daemon.put(b"k", bytes(3 * MIB))
    assert daemon.scrub().done and daemon.metrics()["keys"] == 1
    assert list(daemon.admin.Backup(admin.BackupRequest(), TIMEOUT))[-1].done

    shim.limit_threads(1)
    with fails_with(Code.RESOURCE_EXHAUSTED):
        daemon.scrub()
    assert daemon.value(b"k") == bytes(3 * MIB)


def test_the_unix_socket_answers_when_tcp_has_used_up_the_descriptors(start, pool):
    local = f"unix:{pool.folder}/socket"
    daemon = start(wrapper=["prlimit", "--nofile=96:96"], flags=("--listen", local))
    daemon.put(b"k", b"v")
    host, port = daemon.address.rsplit(":", 1)
    flood = [socket.create_connection((host, int(port)), TIMEOUT) for _ in range(100)]
    assert flood[-1].recv(1) == b""
    operators = [Client(local) for _ in range(10)]
    assert all(client.value(b"k") == b"v" for client in operators)
    assert list(operators[0].admin.Backup(admin.BackupRequest(), TIMEOUT))[-1].done
    refused = daemon.wait_for_log(r"limit of open files \(from 127.0.0.1:(\d+)\)")
    assert int(refused[1]) in {connection.getsockname()[1] for connection in flood}
    for connection in flood:
        connection.close()


def test_a_limit_on_files_that_leaves_room_for_no_client_is_refused(pool):
    result = pool.run("pangolind", "--pool", pool.path, "--create", "64MiB",
                      "--listen", "127.0.0.1:0", wrapper=["prlimit", "--nofile=32:32"])
    assert result.returncode == 1 and "limit on open files is 32" in result.stderr
    assert pool.files() == []


@pytest.mark.parametrize("reader_returns", [False, True])
def test_nothing_waits_for_a_log_that_is_not_read(pool, tmp_path, reader_returns):
    def read_until(words):
        return next(line for line in log if words in line)

    def reload_with(token):
        # Each token this short is worth a warning, so the lines soon outgrow their buffer.
        short = "".join(f"read {i}\n" for i in range(3000))
        (tmp_path / "new").write_text(f"admin {token}\n{short}")
        (tmp_path / "new").replace(tokens)
        process.send_signal(signal.SIGHUP)
        request = kv.PutRequest(key=b"k", value=b"v" * KIB)
        put_now = Client(address).kv.Put.future
        bearer = [("authorization", f"Bearer {token}")]
        wait_until(lambda: put_now(request, TIMEOUT, bearer).code() == Code.OK)
        return Client(address, token=token)

    tokens = tmp_path / "tokens"
    tokens.write_text("admin first\n")
    with subprocess.Popen([BIN / "pangolind", "--pool", pool.path, "--create", "64MiB", *METRICS,
                           "--listen", "127.0.0.1:0", "--token-file", tokens],
                          env=pool.environment, stderr=subprocess.PIPE, text=True) as process:
        watchdog = threading.Timer(TIMEOUT, process.kill)
        watchdog.start()
        try:
            log = process.stderr
            metrics = read_until("metrics at").split()[-1]
            address = read_until("listening on").split()[4]
            fcntl.fcntl(log, fcntl.F_SETPIPE_SZ, PAGE)
            reload_with("second")
            wait_until(lambda: "\npangolin_log_lines_dropped_total 0\n" not in http_get(metrics))
            client = reload_with("third")
            assert list(client.admin.Backup(admin.BackupRequest(), TIMEOUT))[-1].keys_copied == 1
            if reader_returns:
                assert int(read_until("lines were dropped").split()[2]) > 0
            process.terminate()
            assert process.wait(TIMEOUT) == 0
        finally:
            watchdog.cancel()
            process.kill()
