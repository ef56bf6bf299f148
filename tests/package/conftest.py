"""Fixtures: Pangolin as the .deb installs it, and as `cmake --install` does."""

import pytest

pytest.register_assert_rewrite("installation")

from installation import NOBODY, WORK, DebianRoot, Installation, new_folder  # noqa: E402


@pytest.fixture
def debian():
    return DebianRoot()


@pytest.fixture(params=["deb", "prefix"])
def installed(request):
    if request.param == "deb":
        return DebianRoot()
    prefix = WORK / "prefix"
    return Installation(prefix, prefix / "share/pangolin/pangolind.toml", new_folder(NOBODY))
