import json
from pathlib import Path

import pandas as pd
import pytest
from commands import SMALL, call
from omegaconf import OmegaConf

from torchcdp.cli.commands import train
from torchcdp.cli.commands.running import config_dir

TINY = ["data.rows=100", "trainer.epochs=1", "output_dir=out", *SMALL]
LOGGED = "trainer.callbacks=[{_target_:commands.log_training}]"


@pytest.fixture
def sweep(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    monkeypatch.setattr(train, "draw_report", lambda *_: None)

    def sweep(*arguments):
        call(train, "-m", *TINY, *arguments)
        return pd.read_csv("out/summary.csv")

    return sweep


def test_jobs_keep_apart_and_end_in_one_summary(sweep, capsys):
    table = sweep("model.k=1,2", "seed=0,1")
    assert set(list(table)[:4]) == {"job", "model.k", "seed", "validation_volume"}
    assert table[["model.k", "seed"]].to_numpy().tolist() == [[1, 0], [1, 1], [2, 0], [2, 1]]
    for row in table.itertuples():
        results = json.loads(Path(f"out/{row.job}/metrics.json").read_text())
        assert row.mean_volume == pytest.approx(results["mean_volume"])
        assert row.cqr_coverage == pytest.approx(results["baselines"]["cqr"]["coverage"])
    assert f"{table.mean_volume[:2].mean():.4g}" in capsys.readouterr().out.split("Means of 4")[1]
    assert Path("out/summary.png").read_bytes().startswith(b"\x89PNG")

    # Neither the earlier sweep's jobs nor a failed one get into the next summary.
    with pytest.raises(SystemExit, match="1"):
        sweep("model.k=0,3")
    assert list(pd.read_csv("out/summary.csv").job) == [1]


def test_jobs_that_share_a_network_train_it_once(sweep):
    table = sweep("model.alpha=0.1,0.2", "model.objective=conditional,marginal", LOGGED)
    assert Path("trained.log").read_text() == "epoch\n"
    assert not list(Path("out").rglob("*checkpoint*"))
    last = ["model.alpha=0.2", "model.objective=marginal", "hydra.run.dir=alone"]
    call(train, *TINY, *last)
    assert Path("alone/metrics.json").read_text() == Path("out/3/metrics.json").read_text()
    assert table.mean_volume.nunique() == 4


@pytest.mark.parametrize("name", ["summary.csv", "multirun.yaml"])
def test_a_sweep_keeps_the_users_own_files(sweep, name):
    Path("out").mkdir()
    Path("out", name).write_text("mine")
    with pytest.raises(SystemExit, match="1"):
        sweep("seed=0,1")
    assert [path.read_text() for path in Path("out").iterdir()] == ["mine"]


def test_parallel_jobs_share_a_network_too(sweep):
    assert (
        len(sweep("hydra/launcher=joblib", "hydra.launcher.n_jobs=2", "model.k=1,2", LOGGED)) == 2
    )
    assert Path("trained.log").read_text() == "epoch\n"
    assert Path("out/0/report.png").exists()  # Drawn, so in a process without this one's patch.


def test_submitit_in_local_mode_with_the_slurm_resources(sweep):
    slurm = OmegaConf.load(config_dir() / "hydra/launcher/slurm.yaml")
    keys = ("timeout_min", "cpus_per_task", "mem_gb")
    table = sweep(
        "hydra/launcher=submitit_local", *(f"hydra.launcher.{k}={slurm[k]}" for k in keys)
    )
    assert len(table) == 1
    assert list(Path("out/.submitit").rglob("*_result.pkl"))


def test_the_slurm_config_reaches_sbatch(sweep, monkeypatch, tmp_path):
    for name in ("sbatch", "srun"):
        (tmp_path / name).write_text(f'#!/bin/sh\ncp "$1" "{tmp_path}/script"\nexit 1\n')
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=":")
    with pytest.raises(SystemExit):
        sweep("hydra/launcher=slurm", "hydra.launcher.partition=gpu", "seed=0,1,2")
    script = Path("script").read_text()
    for line in ("--partition=gpu", "--gpus-per-node=1", "--array=0-2", "--time=120"):
        assert f"#SBATCH {line}" in script
