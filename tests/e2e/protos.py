"""The stock Python stubs, generated from the .proto files on import."""

import importlib
import os
import pathlib
import shutil
import subprocess
import sys
import tempfile

REPOSITORY = pathlib.Path(__file__).resolve().parents[2]
_STANDARD = pathlib.Path(os.environ.get("GRPC_PROTO_DIR", "/usr/share/grpc-proto"))


def _load(path):
    # Compiled from its own folder: a package named after "grpc.health" would hide grpc itself.
    with tempfile.TemporaryDirectory() as out:
        # Debian 12's grpc_tools has a compiler that is too old for optional fields.
        subprocess.run(["protoc", f"-I{path.parent}", f"--python_out={out}", f"--grpc_out={out}",
                        f"--plugin=protoc-gen-grpc={shutil.which('grpc_python_plugin')}", path],
                       check=True)
        sys.path.insert(0, out)
        try:
            return [importlib.import_module(path.stem + end) for end in ("_pb2", "_pb2_grpc")]
        finally:
            sys.path.remove(out)


kv, kv_grpc = _load(REPOSITORY / "proto/pangolin/v1/kv.proto")
admin, admin_grpc = _load(REPOSITORY / "proto/pangolin/v1/admin.proto")
cluster, cluster_grpc = _load(REPOSITORY / "proto/pangolin/v1/cluster.proto")
peer, _ = _load(REPOSITORY / "proto/internal/peer.proto")
health, health_grpc = _load(_STANDARD / "grpc/health/v1/health.proto")
reflection, reflection_grpc = _load(_STANDARD / "grpc/reflection/v1alpha/reflection.proto")


def put(key, value, **fields):
    return kv.Operation(put=kv.PutRequest(key=key, value=value, **fields))


def get(key):
    return kv.Operation(get=kv.GetRequest(key=key))


def remove(key, **fields):
    return kv.Operation(remove=kv.DeleteRequest(key=key, **fields))


def check(key, expected_version):
    return kv.Operation(check=kv.Check(key=key, expected_version=expected_version))
