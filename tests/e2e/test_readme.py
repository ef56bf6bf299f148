"""The README's drill works as written."""

import os
import re
import subprocess

from harness import BIN, TIMEOUT
from protos import REPOSITORY, admin


def test_the_drill(daemon, tmp_path):
    readme = (REPOSITORY / "README.md").read_text()
    drill = re.search(r"^## A half-minute drill$.*?^```sh\n(.*?)^```", readme, re.M | re.S).group(1)
    folder = tmp_path / "checkout"
    (folder / "build").mkdir(parents=True)
    (folder / "build/bin").symlink_to(BIN)

    result = subprocess.run(["bash", "-euo", "pipefail", "-c", drill], cwd=folder, text=True,
                            env=os.environ | {"PANGOLIN_SERVER": daemon.address},
                            stdin=subprocess.DEVNULL, capture_output=True, timeout=TIMEOUT,
                            check=False)

    assert result.returncode == 0, result.stdout + result.stderr
    status = daemon.status()
    assert status.health == admin.HEALTH_OK and status.faults.repaired >= 1
    values = daemon.contents().values()
    assert values and all(value.decode() in result.stdout for value in values)
