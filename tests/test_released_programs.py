"""The examples in the first release's docs run unchanged."""

import json

import pytest
from conftest import run_examples
from released import FIXTURES

PAGES = json.loads((FIXTURES / "v1" / "doc_examples.json").read_text("utf-8"))


@pytest.mark.parametrize("page", PAGES)
def test_released_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_examples(page, ["\n".join(lines) for lines in PAGES[page]])
