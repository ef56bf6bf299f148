"""deploy/haproxy.cfg, in a real HAProxy in front of the daemon."""

import os
import queue
import re
import shutil
import socket
import subprocess
import time

import grpc
import pytest

import protos
from harness import KIB, METRICS, MIB, SMALL_WINDOW, TIMEOUT, Client, Code, fails_with, wait_until
from protos import REPOSITORY, admin, get, kv, put

HAPROXY = shutil.which("haproxy", path=f"{os.environ['PATH']}:/usr/sbin")
TOKEN = "0123456789abcdef0123456789abcdef"


@pytest.fixture
def front(start, shim, tmp_path):
    """A client of the proxy, with the daemon as `behind`."""
    (tmp_path / "tokens").write_text(f"admin {TOKEN}\n")
    daemon = start(token=TOKEN, flags=(
        "--token-file", tmp_path / "tokens", "--allow-fault-injection", *METRICS))
    subprocess.run("openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj "
                   "/CN=front -addext subjectAltName=IP:127.0.0.1 -keyout key -out crt && "
                   "cat crt key >pem", shell=True, cwd=tmp_path, check=True, capture_output=True)
    with socket.create_server(("127.0.0.1", 0)) as port:
        config = (REPOSITORY / "deploy/haproxy.cfg").read_text()
        # What needs root goes, and the addresses become this test's own.
        for old, new in ((r"^ +(chroot|user|group) .*", ""), ("/dev/log", "stderr"),
                         ("maxconn 2000", "maxconn 100"), (":7443", f"fd@{port.fileno()}"),
                         ("/etc/haproxy/pangolin.pem", str(tmp_path / "pem")),
                         ("127.0.0.1:7379", daemon.address)):
            config, count = re.subn(old, new, config, flags=re.MULTILINE)
            assert count
        (tmp_path / "haproxy.cfg").write_text(config)
        with subprocess.Popen([HAPROXY, "-dW", "-db", "-f", tmp_path / "haproxy.cfg"],
                              pass_fds=[port.fileno()]) as proxy:
            try:
                address = "127.0.0.1:%d" % port.getsockname()[1]
                tls = grpc.ssl_channel_credentials((tmp_path / "crt").read_bytes())
                client = Client(address, SMALL_WINDOW, token=TOKEN, tls=tls)
                client.behind, client.stranger = daemon, Client(address, tls=tls)
                client.ctl = ("pangolinctl", "-s", address, "--tls-ca", tmp_path / "crt",
                              "--token-file", tmp_path / "tokens")
                yield client
            finally:
                proxy.kill()


def test_every_kind_of_call_passes(front, pool, rng):
    big = rng.randbytes(20 * MIB)
    front.put(b"big", big)
    assert front.value(b"big") == big and front.delete(b"big")
    values = {b"%03d" % i: rng.randbytes(20 * KIB) for i in range(200)}
    front.load(values)
    assert front.contents() == values
    assert front.txn([get(b"000")])[0].get.value == values[b"000"]
    with fails_with(Code.ABORTED, "version"):
        front.put(b"000", b"v", expected_version=0)
    with fails_with(Code.UNAUTHENTICATED):
        front.stranger.get(b"000")

    # Both ways at once: each answer comes while the stream is still open.
    requests = queue.Queue()
    stream = front.kv.Pipeline(iter(requests.get, None), TIMEOUT)
    for key in list(values)[:3]:
        requests.put(kv.PipelineRequest(operations=[get(key)]))
        assert next(stream).results[0].get.value == values[key]
    requests.put(None)
    assert list(stream) == []

    front.inject(key=b"001")
    assert front.scrub().repaired == len(front.events()) == 1 and not front.lost_keys().keys
    front.admin.AcceptLoss(admin.AcceptLossRequest(), TIMEOUT)
    front.admin.Grow(admin.GrowRequest(pool_bytes=128 * MIB), TIMEOUT)
    assert front.status().space.pool_bytes == 128 * MIB and front.serving()
    watch = front.health.Watch(protos.health.HealthCheckRequest(), TIMEOUT)
    assert next(watch).status == protos.health.HealthCheckResponse.SERVING
    watch.cancel()
    reflection = protos.reflection_grpc.ServerReflectionStub(front.channel)
    request = protos.reflection.ServerReflectionRequest(list_services="")
    assert next(reflection.ServerReflectionInfo(iter([request]), TIMEOUT)).list_services_response
    assert pool.run(*front.ctl, "put", "k", "v").returncode == 0
    assert "201 keys" in pool.run(*front.ctl, "backup", pool.folder / "backup").stdout
    wait_until(lambda: front.behind.metrics()["streams"] == 0)


def test_a_huge_header_never_reaches_the_daemon(front):
    for size in (17 * KIB, 8 * MIB):
        with pytest.raises(grpc.RpcError):
            front.stranger.kv.Get(kv.GetRequest(key=b"k"), TIMEOUT, [("huge", "h" * size)])
    assert front.behind.metrics()[f'connections{{address="{front.behind.address}"}}'] == 0
    assert front.value(b"k") is None


@pytest.mark.parametrize("pool", ["file"], indirect=True)
def test_the_daemon_hears_of_a_call_that_is_cancelled(front, shim):
    front.get(b"k")
    daemon = front.behind
    put_now, bearer = front.stranger.kv.Put.future, [("authorization", f"Bearer {TOKEN}")]
    with shim.stuck_in_sync(lambda: put_now(kv.PutRequest(key=b"first"), TIMEOUT, bearer)):
        calls = [put_now(kv.PutRequest(key=b"late"), None, bearer),
                 front.kv.Pipeline(iter([kv.PipelineRequest(operations=[put(b"later", b"")])]))]
        time.sleep(0.3)
        for call in calls:
            call.cancel()
        time.sleep(0.3)
    front.put(b"first", b"")
    assert daemon.contents() == {b"first": b""}


def test_a_stream_that_is_not_read_holds_up_no_other_call_of_its_client(front):
    front.load({b"%03d" % i: bytes(100 * KIB) for i in range(200)})
    paused = [front.kv.Scan(kv.ScanRequest(), TIMEOUT),
              front.admin.Backup(admin.BackupRequest(), TIMEOUT)]
    for _ in range(10):
        time.sleep(0.05)
        assert front.value(b"000") == bytes(100 * KIB) and front.pipeline([get(b"001")])
    assert sum(len(page.entries) for page in paused[0]) == 200 and list(paused[1])[-1].done
