"""Fixtures: an etcd that the tests of a file share, and clusters that are always ended."""

import contextlib
import pathlib

import pytest

pytest.register_assert_rewrite("etcd", "ledger", "local", "nemesis", "nodes")

from e2e.conftest import pytest_report_header, rng  # noqa: E402, F401
from etcd import Etcd  # noqa: E402
from local import memory_folder  # noqa: E402
from nodes import Cluster  # noqa: E402


@pytest.fixture(scope="session")
def etcd():
    with memory_folder() as folder, Etcd(folder) as started:
        yield started


@pytest.fixture
def own_etcd():
    """For a test that harms it."""
    with memory_folder() as folder, Etcd(folder) as started:
        yield started


@contextlib.contextmanager
def _clusters(request, logs):
    def make(etcd=None, **options):
        cluster = Cluster(etcd or request.getfixturevalue("etcd"), folder, logs, **options)
        stack.callback(lambda: request.session.testsfailed and cluster.print_logs())
        return stack.enter_context(contextlib.closing(cluster))

    with contextlib.ExitStack() as stack:
        folder = pathlib.Path(stack.enter_context(memory_folder()))
        yield make


@pytest.fixture
def new_cluster(request, tmp_path):
    """Makes clusters that have no nodes yet."""
    with _clusters(request, tmp_path) as make:
        yield make


@pytest.fixture
def cluster(new_cluster):
    """Three nodes in sync, of which the first is the primary."""
    return new_cluster().form()


@pytest.fixture(scope="module")
def _lasting(request, tmp_path_factory):
    with _clusters(request, tmp_path_factory.mktemp("shared")) as make:
        yield make().form()


@pytest.fixture
def shared(_lasting):
    """Three nodes in sync and without keys, which the next test of the file gets too."""
    for node in _lasting.nodes:
        if not node.running():
            node.start()
        node.resume()
    _lasting.settle().delete_range(all=True)
    yield _lasting
    _lasting.print_logs()
