"""Tokens and roles, and where the daemon agrees to listen."""

import json
import queue
import re

import grpc
import pytest
from google.protobuf import descriptor_pb2

import protos
from harness import (KIB, METRICS, MIB, SMALL_WINDOW, TIMEOUT, Client, Code, error_code,
                     fails_with, wait_until)
from protos import check, get, kv, put, remove

ROLES = ("read", "write", "admin")
TOKENS = {role: f"{role[0]}-5ecret-0123456789abcdef" for role in ROLES}

# Written apart from the daemon's table. An RPC that is in neither fails the walk below.
LEAST_ROLE = {
    "pangolin.v1.Kv": {"Put": "write", "Get": "read", "Delete": "write", "Scan": "read",
                       "Txn": "read", "Pipeline": "read", "Watch": "read", "Count": "read",
                       "DeleteRange": "write"},
    "pangolin.v1.Admin": {"GetStatus": "read", "ListEvents": "read", "ListLostKeys": "read",
                          "Scrub": "admin", "InjectFault": "admin", "Grow": "admin",
                          "Backup": "admin", "AcceptLoss": "admin"},
    "pangolin.v1.Cluster": {"GetClusterStatus": "read", "Init": "admin", "Handover": "admin",
                            "Remove": "admin", "ForcePrimary": "admin"},
    "pangolin.peer.Peer": {"Exchange": "admin"},
    "grpc.health.v1.Health": {"Check": "read", "Watch": "read"},
    "grpc.reflection.v1alpha.ServerReflection": {"ServerReflectionInfo": "read"},
}


@pytest.fixture
def token_file(tmp_path):
    path = tmp_path / "tokens"
    path.write_text("".join(f"{role} {token}\n" for role, token in TOKENS.items()))
    path.chmod(0o600)
    return path


@pytest.fixture
def guarded(start, token_file):
    return start(flags=("--token-file", token_file, "--log-level", "debug", *METRICS),
                 token=TOKENS["admin"])


def code_of(client, path, metadata=()):
    """Sends an empty request, and returns the code of the first answer."""
    call = client.channel.stream_stream(path)(iter([b""]), TIMEOUT, metadata=metadata)
    try:
        next(call, None)
    except grpc.RpcError as error:
        return error.code()
    call.cancel()
    return Code.OK


def bearer(token):
    return [("authorization", f"Bearer {token}")]


def every_rpc(client):
    """Those that the daemon describes, and those of the .proto files in case it hides any."""
    def ask(**fields):
        stub = protos.reflection_grpc.ServerReflectionStub(client.channel)
        request = protos.reflection.ServerReflectionRequest(**fields)
        return next(stub.ServerReflectionInfo(iter([request]), TIMEOUT))

    files = [module.DESCRIPTOR.serialized_pb
             for module in (protos.kv, protos.admin, protos.cluster, protos.peer)]
    for service in ask(list_services="").list_services_response.service:
        answer = ask(file_containing_symbol=service.name)
        files += answer.file_descriptor_response.file_descriptor_proto
    return {(f"{file.package}.{service.name}", method.name)
            for file in map(descriptor_pb2.FileDescriptorProto.FromString, files)
            for service in file.service for method in service.method}


@pytest.mark.parametrize("transport", ["tcp", "unix"])
def test_every_rpc_checks_its_token(start, pool, token_file, transport):
    listen = "127.0.0.1:0" if transport == "tcp" else f"unix:{pool.folder}/socket"
    daemon = start(listen=listen, flags=("--token-file", token_file), token=TOKENS["read"])
    rpcs = every_rpc(daemon)
    assert rpcs == {(service, name) for service, names in LEAST_ROLE.items() for name in names}

    client = Client(daemon.address)
    good = TOKENS["admin"]
    bad = [(), bearer("wrong"), bearer(""), bearer(good[:-1]), bearer(good + "0"),
           bearer(good.upper()), [("authorization", good)], [("authorization", f"Basic {good}")]]
    refusals = {Code.UNAUTHENTICATED, Code.PERMISSION_DENIED, Code.UNIMPLEMENTED}
    for service, name in sorted(rpcs):
        path = f"/{service}/{name}"
        for metadata in bad:
            assert code_of(client, path, metadata) == Code.UNAUTHENTICATED, (path, metadata)
        for role in ROLES:
            code = code_of(client, path, bearer(TOKENS[role]))
            if ROLES.index(role) < ROLES.index(LEAST_ROLE[service][name]):
                assert code == Code.PERMISSION_DENIED, (path, role)
            else:
                assert code not in refusals, (path, role)


def test_a_method_with_no_rule_is_closed(guarded):
    client = Client(guarded.address)
    for path in ("/pangolin.v1.Admin/Other", "/pangolin.v1.Kv/put", "/pangolin.v1.Kv/Put/"):
        assert code_of(client, path) == Code.UNAUTHENTICATED
        assert code_of(client, path, bearer(TOKENS["admin"])) == Code.UNIMPLEMENTED


def test_a_read_token_cannot_write_through_a_batch(guarded):
    version = guarded.put(b"k", b"v")
    reader = Client(guarded.address, token=TOKENS["read"])
    assert reader.txn([check(b"k", version), get(b"k")])[1].get.value == b"v"
    # The last is large enough to take another way through the daemon.
    for write in (put(b"k", b"new"), remove(b"k"), put(b"k", b"n" * 3 * MIB)):
        with fails_with(Code.PERMISSION_DENIED, "write role"):
            reader.txn([get(b"k"), write])
        results = reader.pipeline([write, get(b"k"), kv.Operation()])
        assert list(map(error_code, results)) == [
            Code.PERMISSION_DENIED, Code.OK, Code.INVALID_ARGUMENT]
    assert guarded.get(b"k").version == version
    writer = Client(guarded.address, token=TOKENS["write"])
    writer.txn([put(b"a", b"1")])
    writer.pipeline([remove(b"k")])
    assert guarded.contents() == {b"a": b"1"}


def test_a_refusal_names_the_client(start, token_file):
    daemon = start(flags=("--token-file", token_file, "--log-format", "json"))
    reader = Client(daemon.address, token=TOKENS["read"])
    # By the headers alone, by what a request holds, and on another connection.
    for refused in (lambda: reader.put(b"k", b"v"), lambda: reader.txn([put(b"k", b"v")]),
                    Client(daemon.address).status):
        with pytest.raises(grpc.RpcError):
            refused()
    daemon.stop()
    lines = [line for line in map(json.loads, daemon.log().splitlines()) if "client" in line]
    assert [line["reason"] for line in lines] == ["role", "role", "token"]
    assert lines[0]["client"] == lines[1]["client"] != lines[2]["client"]
    for line in lines:
        assert re.fullmatch(r"127\.0\.0\.1:\d+", line["client"])
        assert line["client"] in line["message"]


def test_a_caller_without_a_token_takes_little_memory(guarded):
    clients = [Client(guarded.address) for _ in range(2)]
    request = bytes(70 * MIB)
    with guarded.memory_bounded_by(32 * MIB, "VmHWM"):
        for path in ("/pangolin.v1.Kv/Put", "/grpc.health.v1.Health/Check"):
            calls = [client.channel.unary_unary(path).future(request, TIMEOUT)
                     for client in clients]
            assert {call.code() for call in calls} == {Code.UNAUTHENTICATED}


def test_a_reload_reaches_open_streams(guarded, token_file):
    guarded.load({b"%03d" % i: b"v" * 128 * KIB for i in range(60)})
    client = Client(guarded.address, token=TOKENS["write"])
    requests = queue.Queue()
    stream = client.kv.Pipeline(iter(requests.get, None), TIMEOUT)
    watch = client.health.Watch(protos.health.HealthCheckRequest(), TIMEOUT)
    slow = Client(guarded.address, SMALL_WINDOW, token=TOKENS["write"])
    scan = slow.kv.Scan(kv.ScanRequest(), TIMEOUT)
    next(watch), next(scan)

    def write():
        requests.put(kv.PipelineRequest(operations=[put(b"k", b"v")]))
        return error_code(next(stream).results[0])

    assert write() == Code.OK
    token_file.write_text("nonsense\n")
    assert not guarded.reload()
    assert write() == Code.OK and guarded.metrics()["reload_failed"] == 1

    token_file.write_text(f"read {TOKENS['write']}\n")
    assert guarded.reload()
    assert write() == Code.PERMISSION_DENIED and guarded.metrics()["reload_failed"] == 0

    token_file.write_text("admin another\n")
    assert guarded.reload()
    for ended in (write, lambda: next(watch), lambda: list(scan), lambda: client.get(b"k")):
        with fails_with(Code.UNAUTHENTICATED):
            ended()
    requests.put(None)
    assert Client(guarded.address, token="another").value(b"k") == b"v"


def test_tokens_are_never_shown(start, pool, token_file):
    pool.environment |= {"GRPC_VERBOSITY": "debug", "GRPC_TRACE": "http,tcp,op_failure"}
    flags = ("--token-file", token_file, "--log-level", "debug", *METRICS)
    daemon = start(flags=flags, token=TOKENS["read"])
    daemon.status()
    with fails_with(Code.PERMISSION_DENIED):
        daemon.put(b"k", b"v")
    for _ in range(60):
        code_of(Client(daemon.address), "/pangolin.v1.Kv/Get", bearer("wrong-5ecret"))
    metrics = daemon.metrics()
    assert metrics['refusals_total{reason="token"}'] == 60
    assert metrics['requests_total{method="Put",code="PERMISSION_DENIED"}'] == 1
    shown = daemon.metrics_text()
    shown += pool.run("pangolind", "--pool", pool.path, "--check-config", *flags).stdout
    wait_until(lambda: "more refusals were not logged" in daemon.log())
    daemon.stop()
    assert "refused Get: the token is not known" in daemon.log()
    assert "5ecret" not in daemon.log() + shown


@pytest.mark.parametrize("text, cause", [
    ("5ecret\n", ":1: a line is ROLE TOKEN"),
    ("# note\n\n5ecret read\n", ":3: the role comes first"),
    ("reader 5ecret\n", ":1: the role is not read, write or admin"),
    ("read 5ecret more\n", ":1: a line is ROLE TOKEN"),
    ("read\u00a05ecret\n", ":1: it has a character that is not printable ASCII"),
    ('read "5ecret"\n', ":1: the token begins with a quote"),
    ("read 5ecret\nadmin 5ecret\n", ":2: an earlier line gives this token another role"),
    ("# read 5ecret\n", "has no tokens"),
])
def test_a_bad_token_file_is_named_and_not_quoted(pool, token_file, text, cause):
    token_file.write_text(text)
    result = pool.run("pangolind", "--pool", pool.path, "--create", "64MiB",
                      "--listen", "127.0.0.1:0", "--token-file", token_file)
    assert result.returncode == 2 and cause in result.stderr and "5ecret" not in result.stderr
    assert pool.files() == []


def test_a_token_file_from_windows_works(start, token_file):
    token_file.write_bytes("# Ann's\r\n Write\tab#c  # short\r\n".encode("utf-16"))
    token_file.chmod(0o644)
    daemon = start(flags=("--token-file", token_file), token="ab#c")
    assert daemon.put(b"k", b"v")
    assert "short enough to guess" in daemon.log() and "open to every user" in daemon.log()
