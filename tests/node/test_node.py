import os
import pathlib
import subprocess

from harness import TIMEOUT
from protos import REPOSITORY


def test_watch_and_pipeline_work_from_grpc_js(start):
    daemon = start(flags=("--history", "8MiB"))
    script = pathlib.Path(__file__).with_name("drive.js")
    without_proxy = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    subprocess.run(["node", script, REPOSITORY / "proto/pangolin/v1/kv.proto", daemon.address],
                   env=without_proxy, check=True, timeout=TIMEOUT)
    assert daemon.contents() == {b"done": b"by node"}
