import os
import re

import pytest
import torch

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")

# Triton reads this when it is imported, so test_triton.py sets it for a process of its own.
INTERPRETED = os.environ.get("TRITON_INTERPRET") == "1"


@pytest.fixture(params=["torch", "numba", *["triton"] * INTERPRETED])
def backend(request):
    return request.param


@pytest.fixture
def generator():
    return torch.Generator().manual_seed(0)


def code_blocks(page, language="python"):
    """The fenced blocks of one language in a Markdown file."""
    pattern = rf"^```{language}\n(.*?)^```"
    return re.findall(pattern, page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


def run_examples(page, examples):
    """Run a page's examples in order, in one namespace."""
    namespace = {"__name__": "example"}
    with torch.random.fork_rng():
        torch.manual_seed(0)
        for number, code in enumerate(examples, 1):
            exec(compile(code, f"{page}, example {number}", "exec"), namespace)


def pytest_configure():
    # Parallel workers, and the processes that they start, would fight over the cores.
    if "PYTEST_XDIST_WORKER" in os.environ:
        os.environ["OMP_NUM_THREADS"] = "1"
        torch.set_num_threads(1)
