import runpy
from pathlib import Path

import torch

EXAMPLE = Path(__file__).parent.parent / "examples" / "forecast.py"


def test_whole_weeks_need_larger_sets_than_single_days(tmp_path):
    with torch.random.fork_rng():
        main = runpy.run_path(str(EXAMPLE))["main"]
        results = main(epochs=1, first_year=1980, picture=tmp_path / "forecast.png")
    day, week, online = (results[name] for name in ("each day", "whole week", "the same, online"))
    assert 0.8 < min(day["days"]) <= max(day["days"]) < 0.95
    assert day["week"] < 0.7 < week["week"]
    assert abs(online["week"] - 0.9) < 0.03
    assert day["size"] < week["size"] < 2 * results["CQR, Bonferroni"]["size"]
    assert (tmp_path / "forecast.png").stat().st_size > 5000
