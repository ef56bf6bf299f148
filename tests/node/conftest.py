"""Fixtures: the end-to-end tests' daemons."""

from e2e.conftest import pool, pytest_report_header, start  # noqa: F401
