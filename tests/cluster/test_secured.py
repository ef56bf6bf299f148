"""TLS and tokens between nodes, mutual TLS with etcd, and the roles of calls that are passed on."""

import subprocess

import grpc
import pytest

from etcd import Etcd
from harness import TIMEOUT, Code, Pool, error_code, fails_with
from local import HOST, eventually, memory_folder
from protos import cluster as pb
from protos import get, put
from test_access import LEAST_ROLE, ROLES, TOKENS, bearer, code_of


@pytest.fixture(scope="module")
def pki(tmp_path_factory):
    """NAME.crt and NAME.key. "ca" signed "node", and "etcd-ca" signed "etcd"."""
    folder = tmp_path_factory.mktemp("pki")
    subprocess.run(["bash", "-euc", f"""
        new() {{
          openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj "/CN=$1" \\
            -keyout "$1.key" -out "$1.crt" -addext subjectAltName=IP:{HOST} "${{@:2}}"
        }}
        new ca
        new etcd-ca
        new node -CA ca.crt -CAkey ca.key
        new etcd -days 10 -CA etcd-ca.crt -CAkey etcd-ca.key
        """], cwd=folder, check=True, capture_output=True, timeout=TIMEOUT)
    for name, text in (("tokens", "".join(f"{role} {TOKENS[role]}\n" for role in ROLES)),
                       ("other-tokens", "admin another-5ecret-0123456789\n")):
        (folder / name).touch(0o600)
        (folder / name).write_text(text)
    return folder


@pytest.fixture(scope="module")
def etcd(pki):
    files = (pki / "etcd-ca.crt", pki / "etcd.crt", pki / "etcd.key")
    with memory_folder() as folder, Etcd(folder, tls=files) as started:
        yield started


def secured(pki, token=TOKENS["admin"], **changes):
    """A node's options. Each change names a flag, and its file or None."""
    files = {"tls_cert": "node.crt", "tls_key": "node.key", "tls_client_ca": "ca.crt",
             "token_file": "tokens", "etcd_tls_ca": "etcd-ca.crt", "etcd_tls_cert": "etcd.crt",
             "etcd_tls_key": "etcd.key"} | changes
    tls = grpc.ssl_channel_credentials(
        *((pki / name).read_bytes() for name in ("ca.crt", "node.key", "node.crt")))
    return {"flags": [f"--{flag.replace('_', '-')}={pki / name}"
                      for flag, name in files.items() if name], "tls": tls, "token": token}


@pytest.mark.parametrize("changes", [{}, {"tls_client_ca": None, "peer_tls_ca": "ca.crt"}],
                         ids=["client certificates", "tokens alone"])
def test_a_secured_cluster_fails_over(new_cluster, pki, changes):
    cluster = new_cluster(**secured(pki, **changes)).form()
    a, b, c = cluster.nodes
    b.put(b"k", b"v")
    a.kill()
    cluster.settle()
    assert b.value(b"k") == c.value(b"k") == b"v"
    a.start()
    assert cluster.verify() == 1
    assert not any("5ecret" in node.log() + node.metrics_text() for node in cluster.nodes)
    assert "5ecret" not in str(cluster.etcd.config(cluster.name))
    metrics = a.metrics()
    left = metrics["certificate_expiry_timestamp_seconds"] - metrics["start_timestamp_seconds"]
    assert round(left / 86400) == 10 and "etcd.crt expires at" in a.log()


def test_a_call_that_is_passed_on_keeps_its_role(new_cluster, pki):
    cluster = new_cluster(**secured(pki)).form("ab")
    _, replica = cluster.nodes
    version = replica.put(b"k", b"v")
    reader = replica.connect(token=TOKENS["read"])
    assert reader.value(b"k") == b"v" and reader.count() == 1
    with fails_with(Code.PERMISSION_DENIED):
        reader.txn([get(b"k"), put(b"k", b"new")])
    assert list(map(error_code, reader.pipeline([put(b"k", b"new"), get(b"k")]))) == [
        Code.PERMISSION_DENIED, Code.OK]
    assert replica.get(b"k").version == version

    for node in cluster.nodes:
        writer, nobody = node.connect(token=TOKENS["write"]), node.connect(token=None)
        with fails_with(Code.PERMISSION_DENIED):
            writer.cluster.GetClusterStatus(pb.GetClusterStatusRequest(verify=True), TIMEOUT)
        assert reader.cluster.GetClusterStatus(pb.GetClusterStatusRequest(), TIMEOUT).primary == "a"
        for service, methods in LEAST_ROLE.items():
            for method, least in methods.items():
                path = f"/{service}/{method}"
                assert code_of(nobody, path) == Code.UNAUTHENTICATED, path
                for role in ROLES[:ROLES.index(least)]:
                    assert code_of(nobody, path, bearer(TOKENS[role])) == Code.PERMISSION_DENIED


def test_a_node_with_the_wrong_credentials_gets_no_data_and_is_told(new_cluster, pki):
    cluster = new_cluster(**secured(pki)).form("ab")
    a, b = cluster.nodes
    a.put(b"k", b"v")
    strangers = {
        "token": cluster.add("c", **secured(pki, "another-5ecret-0123456789",
                                            token_file="other-tokens")),
        "etcd": cluster.add("d", **secured(pki, etcd_tls_cert="node.crt", etcd_tls_key="node.key"))}
    for node in strangers.values():
        node.start()
    for cause, node in strangers.items():
        eventually(lambda: any(cause in each.what for each in node.view().problems), node.view)
        assert node.status().key_count == 0
    assert cluster.settle([a, b]).value(b"k") == b"v"


# --check-config applies the same rule as a start, and connects to nothing.
def test_an_etcd_beyond_loopback_needs_mutual_tls(pki, tmp_path):
    def check(*flags):
        return Pool(tmp_path, "pmem").run(
            "pangolind", "--check-config", "--pool", tmp_path / "pool", "--cluster", "test",
            "--node", "a", "--etcd", "127.0.0.1:2379,192.0.2.1:2379", *flags)

    tls = [flag for flag in secured(pki)["flags"] if flag.startswith("--etcd")]
    for flags in ((), tls[:1]):
        result = check(*flags)
        assert result.returncode == 2 and "--insecure" in result.stderr
    assert check(*tls).returncode == check("--insecure").returncode == 0
