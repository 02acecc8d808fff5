"""The fixture that the tests of the reader share. PYTEST_DONT_REWRITE: it asserts nothing."""

import pytest


@pytest.fixture
def save(tmp_path):
    def save(content, name="table.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save
