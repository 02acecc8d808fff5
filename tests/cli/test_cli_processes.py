import json
import os
import socket
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import torchcdp
from torchcdp.cli.data.datasets import from_generator
from torchcdp.cli.data.splitting import Splitter

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")


THREADS_LEFT = """
from pathlib import Path
import torch
from torchcdp.cli import processes

def threads():
    return len(list(Path("/proc/self/task").iterdir()))

torch.set_num_threads(1)
before = threads()
processes.under_torchrun = lambda: True
with processes.process_group(torch.device("cpu")):
    torch.nn.parallel.DistributedDataParallel(torch.nn.Linear(1, 1))
    assert threads() > before
assert threads() == before
"""


def test_the_groups_threads_end_with_it():
    alone = {"RANK": "0", "WORLD_SIZE": "1", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": "0"}
    environment = os.environ | alone | {"GLOO_SOCKET_IFNAME": "lo"}
    subprocess.run([sys.executable, "-c", THREADS_LEFT], env=environment, check=True, timeout=120)


def torchrun(folder, command, *arguments):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launcher = ["--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
    module = ["-m", f"torchcdp.cli.{command}", "device=cpu", *arguments]
    done = subprocess.run(
        [sys.executable, "-m", "torch.distributed.run", *launcher, *module],
        cwd=folder,
        env=os.environ | {"GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_two_processes_give_the_sets_of_one(tmp_path):
    printed = torchrun(tmp_path, "train", "data.rows=204", "trainer.epochs=2")
    assert printed.count("Results are in") == 1
    (out,) = tmp_path.glob("outputs/*/*")
    assert json.loads((out / "metrics.json").read_text())["rows"]["calibration"] == 49  # Uneven.

    parts = Splitter(0.24, 0.2, in_order=False, seed=0).parts(from_generator("romano", 204, 0))
    model = torchcdp.load(out / "model.safetensors")
    gathered = model.calibration_scores
    model.calibrate(parts.calibration.x, parts.calibration.y)
    np.testing.assert_allclose(gathered, model.calibration_scores, atol=1e-4)
    expected = model.predict(parts.test.x).to_frame()
    expected["median"] = model.median(parts.test.x).numpy()
    written = pd.read_csv(out / "predictions.csv")
    pd.testing.assert_frame_equal(written[expected.columns], expected, atol=1e-4)

    parts.test.x.to_parquet(tmp_path / "new.parquet")
    files = [f"model={out / 'model.safetensors'}", "input=new.parquet", "output=sets.csv"]
    assert torchrun(tmp_path, "predict", *files).count("Wrote 41 rows") == 1
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "sets.csv"), expected, atol=1e-4)
