"""Fixtures: the end-to-end tests' daemons, and pangolinctl pointed at a real or a mock server."""

import concurrent.futures
import subprocess

import grpc
import pytest

pytest.register_assert_rewrite("ctl")

from e2e.conftest import daemon, pool, pytest_report_header, rng, start  # noqa: E402, F401
import protos  # noqa: E402
from ctl import Ctl  # noqa: E402


@pytest.fixture
def ctl(daemon):  # noqa: F811
    return Ctl(daemon.address)


@pytest.fixture(scope="session")
def pki(tmp_path_factory):
    """A folder of NAME.pem and NAME.key. "ca" signed the others, except "stranger"."""
    folder = tmp_path_factory.mktemp("pki")
    subprocess.run(["bash", "-euc", """
        new() {
          openssl req -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj "/CN=$1" \\
            -keyout "$1.key" -out "$1.pem" "${@:2}"
        }
        new ca -x509
        new stranger -x509
        new client -CA ca.pem -CAkey ca.key
        new server -CA ca.pem -CAkey ca.key -addext subjectAltName=DNS:localhost,IP:127.0.0.1
        new elsewhere -CA ca.pem -CAkey ca.key -addext subjectAltName=DNS:db.example
        openssl x509 -in client.pem -key client.key -days -1 -out expired.pem
        openssl pkey -in client.key -aes128 -passout pass:phrase -out locked.key
        """], cwd=folder, check=True)
    return folder


@pytest.fixture
def mock():
    """mock(Name=handler, ...) starts a server of those calls on loopback, and returns its Ctl."""
    servers = []

    def serve(tls=None, listen="127.0.0.1:0", **handlers):
        server = grpc.server(concurrent.futures.ThreadPoolExecutor(2))
        for module, name in ((protos.kv_grpc, "Kv"), (protos.admin_grpc, "Admin"),
                             (protos.cluster_grpc, "Cluster")):
            servicer = getattr(module, f"{name}Servicer")()
            vars(servicer).update(handlers)
            getattr(module, f"add_{name}Servicer_to_server")(servicer, server)
        port = server.add_secure_port(listen, tls) if tls else server.add_insecure_port(listen)
        server.start()
        servers.append(server)
        return Ctl(listen if listen.startswith("unix:") else f"127.0.0.1:{port}")

    yield serve
    for server in servers:
        server.stop(0).wait()
