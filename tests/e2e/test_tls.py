"""TLS, client certificates, and the rule on listening beyond loopback."""

import shutil
import subprocess

import grpc
import pytest

from harness import METRICS, TIMEOUT, Client, Code, fails_with


def openssl(*arguments):
    subprocess.run(["openssl", *map(str, arguments)], check=True, capture_output=True,
                   timeout=TIMEOUT)


@pytest.fixture(scope="module")
def pki(tmp_path_factory):
    """NAME.crt and NAME.key for two authorities, and for a server and a client under each."""
    folder = tmp_path_factory.mktemp("pki")

    def make(name, *options):
        openssl("req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes",
                "-subj", f"/CN={name}", "-keyout", folder / f"{name}.key",
                "-out", folder / f"{name}.crt", *options)

    for suffix in ("", "2"):
        make(f"ca{suffix}")
        for name in ("server", "client"):
            make(name + suffix, "-CA", folder / f"ca{suffix}.crt",
                 "-CAkey", folder / f"ca{suffix}.key", "-addext", "subjectAltName=IP:127.0.0.1")
    openssl("pkey", "-in", folder / "server.key", "-aes128", "-passout", "pass:word",
            "-out", folder / "locked.key")
    openssl("x509", "-in", folder / "server.crt", "-outform", "der", "-out", folder / "server.der")
    (folder / "tokens").write_text("admin 0123456789abcdef\n")
    return folder


def serving(pki, cert="server.crt", key="server.key"):
    return ("--tls-cert", pki / cert, "--tls-key", pki / key)


def trusting(pki, authority="ca", identity=None):
    own = [(pki / f"{identity}.{end}").read_bytes() for end in ("key", "crt") if identity]
    return grpc.ssl_channel_credentials((pki / f"{authority}.crt").read_bytes(), *own)


def assert_shut_out(daemon, **client):
    with fails_with(Code.UNAVAILABLE):
        Client(daemon.address, **client).get(b"k")


def test_tcp_needs_tls_and_a_unix_socket_does_not(start, pool, pki):
    local = f"unix:{pool.folder}/socket"
    token = "0123456789abcdef"
    daemon = start(flags=(*serving(pki), "--listen", local, "--token-file", pki / "tokens"),
                   tls=trusting(pki), token=token)
    daemon.put(b"k", b"v")
    assert Client(local, token=token).value(b"k") == b"v"
    assert_shut_out(daemon, token=token)
    assert_shut_out(daemon, token=token, tls=trusting(pki, "ca2"))
    for client in (Client(daemon.address, tls=trusting(pki)), Client(local)):
        with fails_with(Code.UNAUTHENTICATED):
            client.get(b"k")
    daemon.wait_for_log(r"refused Get: .*\(from 127\.0\.0\.1:\d+\)")
    daemon.wait_for_log(r"refused Get: .*\(from a unix socket\)")


def test_client_certificates_are_required(start, pki):
    daemon = start(flags=(*serving(pki), "--tls-client-ca", pki / "ca.crt"),
                   tls=trusting(pki, identity="client"))
    assert_shut_out(daemon, tls=trusting(pki))
    assert_shut_out(daemon, tls=trusting(pki, identity="client2"))
    assert daemon.put(b"k", b"v")
    daemon.wait_for_log("warning gRPC: .*andshake failed")


def test_the_expiry_covers_every_authority_of_the_clients(start, pki, tmp_path):
    openssl("x509", "-in", pki / "ca2.crt", "-key", pki / "ca2.key", "-days", 3,
            "-out", tmp_path / "brief.crt")
    authorities = tmp_path / "authorities.crt"
    authorities.write_text((pki / "ca.crt").read_text() + (tmp_path / "brief.crt").read_text())
    daemon = start(flags=(*serving(pki), "--tls-client-ca", authorities, *METRICS))
    metrics = daemon.metrics()
    left = metrics["certificate_expiry_timestamp_seconds"] - metrics["start_timestamp_seconds"]
    assert round(left / 86400) == 3 and "authorities.crt expires at" in daemon.log()


def test_a_reload_changes_the_certificates_for_new_connections(start, pki, tmp_path):
    def install(source, *names):
        for name in names:
            shutil.copy(pki / name.replace(".", f"{source}."), tmp_path / name)

    install("", "server.crt", "server.key", "ca.crt")
    daemon = start(flags=(*serving(tmp_path), "--tls-client-ca", tmp_path / "ca.crt", *METRICS),
                   tls=trusting(pki, identity="client"))
    daemon.put(b"k", b"v")
    metrics = daemon.metrics()
    days = (metrics["certificate_expiry_timestamp_seconds"] - metrics["start_timestamp_seconds"])
    assert round(days / 86400) == 30

    install("2", "server.crt")
    assert not daemon.reload(), "the key is still the old one"
    assert Client(daemon.address, tls=trusting(pki, identity="client")).value(b"k") == b"v"

    install("2", "server.key", "ca.crt")
    assert daemon.reload()
    assert Client(daemon.address, tls=trusting(pki, "ca2", "client2")).value(b"k") == b"v"
    assert_shut_out(daemon, tls=trusting(pki, "ca2", "client"))
    assert daemon.value(b"k") == b"v"


@pytest.mark.parametrize("cert, key, status, cause", [
    ("server.crt", "client.key", 2, "client.key is not the key of the first certificate"),
    ("server.key", "server.crt", 2, "server.key has no certificate"),
    ("server.crt", "server.crt", 2, "server.crt has no private key"),
    ("server.crt", "locked.key", 2, "locked.key has a passphrase"),
    ("server.der", "server.key", 2, "server.der is not text"),
    ("server.crt", "missing.key", 1, "missing.key: No such file"),
])
def test_a_bad_file_is_named(pool, pki, cert, key, status, cause):
    result = pool.run("pangolind", "--pool", pool.path, "--create", "64MiB",
                      "--listen", "127.0.0.1:0", *serving(pki, cert, key))
    assert result.returncode == status and cause in result.stderr
    assert pool.files() == []


# --check-config applies the same rule as a start, and listens on nothing.
@pytest.mark.parametrize("address", ["0.0.0.0:7379", "[::]:7379"])
def test_beyond_loopback_needs_tls_and_authentication(pool, pki, address):
    def check(*flags):
        return pool.run("pangolind", "--check-config", "--pool", pool.path,
                        "--listen", "127.0.0.1:0", "--listen", address, *flags)

    tokens = ("--token-file", pki / "tokens")
    for flags, lacking in (((), "TLS or authentication"), (tokens, "TLS"),
                           (serving(pki), "authentication")):
        result = check(*flags)
        assert result.returncode == 2 and "--insecure" in result.stderr
        assert f"{address} is beyond loopback, and has no {lacking}:" in result.stderr
        result = check(*flags, "--insecure")
        assert result.returncode == 0 and "untrusted networks" in result.stderr
    for flags in (tokens, ("--tls-client-ca", pki / "ca.crt")):
        assert check(*serving(pki), *flags).returncode == 0
    metrics = (*serving(pki), *tokens, "--metrics-listen", "0.0.0.0:7380")
    assert check(*metrics).returncode == 2 and check(*metrics, "--insecure").returncode == 0


def test_a_start_is_refused_before_the_pool_is_made(pool):
    result = pool.run("pangolind", "--pool", pool.path, "--create=64MiB", "--listen", "0.0.0.0:0")
    assert result.returncode == 2 and "--insecure" in result.stderr
    assert pool.files() == []
