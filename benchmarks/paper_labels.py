"""The label-only experiments of paper.py. Repetition i draws its labels with seed i."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from markdown_table import print_table
from paper_output import mean_and_error, panels, save

from torchcdp import conformal_set, plots
from torchcdp.baselines import kde_set, split_set
from torchcdp.data import synthetic


class Experiment(NamedTuple):
    name: str
    n: int
    coverage: float
    k: int
    bandwidth: float  # the one that the paper pictures

    @property
    def alpha(self) -> float:
        return round(1 - self.coverage, 6)

    @property
    def title(self) -> str:
        return f"{self.name}\nn = {self.n}, coverage {self.coverage}"

    def labels(self, repetitions: int) -> torch.Tensor:
        return torch.stack([getattr(synthetic, self.name)(self.n, i) for i in range(repetitions)])

    def optimum(self) -> float:
        return synthetic.optimal_volume(self.name, self.coverage, self.k)


GAUSSIAN = Experiment("gaussian", 100, 0.3, 1, 0.001)
CENSORED = Experiment("censored_gaussian", 100, 0.3, 2, 0.2)
MIXTURE = Experiment("gaussian_mixture", 600, 0.8, 3, 0.5)
RELU = Experiment("relu_gaussian", 600, 0.8, 4, 0.02)
EXPERIMENTS = [GAUSSIAN, CENSORED, MIXTURE, RELU]
KS = range(1, 11)
BANDWIDTHS = [0.001, 0.003, 0.01, 0.03, 0.1, 0.2, 0.5, 1, 5]


def papers_set(y, k, alpha):
    return conformal_set(y, k, alpha, gamma=0.02, delta="paper", m=50)


def volume(sets) -> float:
    return float(sets.volume.mean())


def draw_sets(output: Path) -> None:
    figure, axes = panels(2, 4)
    for case, (top, bottom) in zip(EXPERIMENTS, axes.T, strict=True):
        y = case.labels(1)[0]
        ours, kde = conformal_set(y, case.k, case.alpha), kde_set(y, case.bandwidth, case.alpha)
        plots.histogram(top, ours, y)
        top.set_title(f"{case.title}\nk = {case.k}: volume {volume(ours):.2f}", size=10)
        plots.histogram(bottom, kde, y, color="C1")
        bottom.set_title(f"KDE, bandwidth {case.bandwidth}: volume {volume(kde):.2f}", size=10)
    save(figure, output / "paper-label-sets.png")


def sweep_settings(repetitions: int, output: Path) -> None:
    """Volume against k and against the bandwidth, as a figure and a table."""
    figure, axes = panels(2, 4)
    rows = []
    for case, (top, bottom) in zip(EXPERIMENTS, axes.T, strict=True):
        y, optimum = case.labels(repetitions), case.optimum()
        ours = {k: conformal_set(y, k, case.alpha) for k in KS}
        papers = {k: papers_set(y, k, case.alpha) for k in KS}
        kde = {h: kde_set(y, h, case.alpha) for h in BANDWIDTHS}
        top.plot(KS, [volume(s) for s in ours.values()], ".-", label="defaults")
        top.plot(KS, [volume(s) for s in papers.values()], "C2.-", label="the paper's settings")
        top.set(xlabel="k", ylabel="mean volume")
        top.set_title(case.title, size=10)
        bottom.semilogx(BANDWIDTHS, [volume(s) for s in kde.values()], "C1.-", label="KDE")
        bottom.set(xlabel="bandwidth", ylabel="mean volume")
        bottom.sharey(top)
        for ax in (top, bottom):
            ax.axhline(optimum, color="C3", linestyle="--", label="optimum")

        print(case.name, "by k:", *(f"{volume(sets):.3f}" for sets in ours.values()))

        worst = max((k for k in KS if k >= case.k), key=lambda k: volume(ours[k]))
        best = min(BANDWIDTHS, key=lambda h: volume(kde[h]))
        # Ten times the repetitions, since luck in the coverage of a few moves their volume too.
        y = case.labels(10 * repetitions)
        columns = [conformal_set(y, k, case.alpha) for k in (case.k, worst)]
        columns += [papers_set(y, case.k, case.alpha), kde_set(y, best, case.alpha)]
        cells = [
            f"{mean_and_error(s.volume)} ({synthetic.true_mass(case.name, s).mean():.3f})"
            for s in columns
        ]
        rows.append(
            [f"`{case.name}`, {case.n}, {case.coverage}, {case.k}", f"{optimum:.3f}", *cells]
        )
    for ax in axes[:, 0]:
        ax.legend(fontsize=8)
    save(figure, output / "paper-label-settings.png")
    header = ["data, n, coverage, k", "optimum", "defaults", "defaults, worst k up to 10"]
    header += ["the paper's settings", "KDE, best bandwidth"]
    print_table(header, rows, "Labels only: mean volume (true coverage)")


def sweep_problems(repetitions: int, output: Path) -> None:
    """Volume against the sample size and against the coverage."""
    figure, axes = panels(1, 4)
    sweeps = {"n": [200, 400, 600, 800, 1000], "coverage": [0.1, 0.3, 0.5, 0.7, 0.8, 0.9]}
    problems = [(field, base) for field in sweeps for base in (MIXTURE, RELU)]
    for ax, (field, base) in zip(axes, problems, strict=True):
        curves = []
        for value in sweeps[field]:
            case = base._replace(**{field: value})
            y = case.labels(repetitions)
            ours, plain = conformal_set(y, case.k, case.alpha), split_set(y, case.alpha)
            kde = min(volume(kde_set(y, h, case.alpha)) for h in (0.001, 0.01, 0.03, 0.1, 0.2))
            curves.append([volume(ours), kde, volume(plain), case.optimum()])
        styles = {
            "defaults": "C0.-",
            "KDE, best bandwidth": "C1.-",
            "split conformal": "C4.-",
            "optimum": "C3--",
        }
        for curve, (label, style) in zip(np.transpose(curves), styles.items(), strict=True):
            ax.plot(sweeps[field], curve, style, label=label)
        ax.set(xlabel=field, ylabel="mean volume")
        ax.set_title(f"{base.name}, k = {base.k}", size=10)
    axes[0].legend(fontsize=8)
    save(figure, output / "paper-label-problems.png")


def count_point_masses(repetitions: int) -> None:
    case = CENSORED._replace(n=2000)
    y, rows = case.labels(repetitions), []
    for k in (2, 3, 10):
        sets = conformal_set(y, k, case.alpha)
        exact = sets.tolist().count([(0, 0), (2, 2)])
        mass = synthetic.true_mass(case.name, sets).mean()
        rows.append([str(k), f"{np.median(sets.volume):g}", f"{exact}", f"{mass:.3f}"])
    header = ["k", "median volume", f"sets of {repetitions} that are {{0, 2}}", "true coverage"]
    print_table(header, rows, "censored_gaussian, n = 2000, coverage 0.3")


def run(repetitions: int, output: Path) -> None:
    draw_sets(output)
    sweep_settings(repetitions, output)
    count_point_masses(repetitions)
    sweep_problems(repetitions, output)
