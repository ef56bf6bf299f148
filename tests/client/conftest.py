"""Fixtures: the end-to-end tests' daemons, and pangolinctl pointed at a real or a mock server."""

import concurrent.futures

import grpc
import pytest

pytest.register_assert_rewrite("ctl")

from e2e.conftest import daemon, pool, pytest_report_header, rng, start  # noqa: E402, F401
import protos  # noqa: E402
from ctl import Ctl  # noqa: E402


@pytest.fixture
def ctl(daemon):  # noqa: F811
    return Ctl(daemon.address)


@pytest.fixture
def mock():
    """mock(Name=handler, ...) serves those calls on loopback, and returns a Ctl for them."""
    server = grpc.server(concurrent.futures.ThreadPoolExecutor(2))

    def serve(**handlers):
        for base, add in (
                (protos.kv_grpc.KvServicer, protos.kv_grpc.add_KvServicer_to_server),
                (protos.admin_grpc.AdminServicer, protos.admin_grpc.add_AdminServicer_to_server)):
            servicer = base()
            vars(servicer).update(handlers)
            add(servicer, server)
        port = server.add_insecure_port("127.0.0.1:0")
        server.start()
        return Ctl(f"127.0.0.1:{port}")

    yield serve
    server.stop(0).wait()
