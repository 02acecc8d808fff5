import dataclasses
import json
import math

import numpy as np
import pytest
import torch
from scipy import stats

from torchcdp import IntervalSet
from torchcdp.dp.chain import Chain
from torchcdp.rules.targets import (
    BrokenLabels,
    LabelSummary,
    Target,
    check_bounds,
    check_step,
    choose_target,
    make_space,
)


def space_of(low=None, high=None, step=None):
    return make_space(low=low, high=high, step=step)


def choose_spaces(bounds, step, outputs, summary=None):
    target = choose_target({"bounds": bounds, "step": step, "period": None}, outputs, summary)
    return [target[output] for output in range(outputs)]


LEVELS = (np.arange(129) + 0.5) / 129
SPACES = [
    space_of(0.0),
    space_of(-0.3, 0.7),
    space_of(step=1.0),
    space_of(0.0, 2.5, 1.0),
    space_of(-1.25, 0.7, 0.1),
    space_of(None, 0.7, 0.1).rounded_like(torch.arange(7) * 0.1),
    space_of(step=math.pi / 10).rounded_like(None),
]


def ragged_grids(generator, rows=24):
    """Unsorted, with two modes, of many widths, and half of them with point masses."""
    grids = torch.randn(rows, 21, generator=generator) + 3 * (torch.arange(21) % 2)
    grids = grids * torch.logspace(-2, 1, rows)[:, None]
    grids[::2] = grids[::2].round()
    return grids


@pytest.mark.parametrize("space", SPACES, ids=str)
@pytest.mark.parametrize("objective", ["conditional", "marginal"])
def test_a_set_holds_exactly_the_labels_whose_score_is_within(space, objective, generator):
    grids, chain = ragged_grids(generator), Chain(3, 16, objective)
    index, step = torch.arange(-15, 16).double(), space.step or 0.1
    y = torch.cat([index * step, index / 10, index.float() * step, (index + 0.4) * step, index])
    y = torch.cat([y, y.nextafter(y + 1), y.nextafter(y - 1)]).expand(len(grids), -1)
    scores = space.score(chain, grids, y)
    thresholds = torch.cat([scores[:, 10:22], torch.tensor([0.0, 1e6, math.inf]).expand(24, 3)], 1)
    sets = space.sets(chain, grids, thresholds)
    assert torch.equal(
        sets[:, :, None].contains(y[:, None]), scores[:, None] <= thresholds[..., None]
    )

    ends = sets[thresholds.isfinite()]
    low, high = space.bounds or (None, None)
    assert not (ends.lower < (-math.inf if low is None else low)).any()
    assert not (ends.upper > (math.inf if high is None else high)).any()
    assert sets[:, -1].tolist() == [[(-math.inf, math.inf)]] * len(grids)
    if space.step:
        points = torch.stack([ends.lower, ends.upper])[:, ends.volume < 1e4].nan_to_num() / step
        assert torch.allclose(points, points.round(), rtol=1e-6, atol=0)
        assert not (ends.lower[:, 1:] - ends.upper[:, :-1] < 1.5 * step).any()


def test_an_open_space_changes_no_bit(generator):
    grids, chain, y = ragged_grids(generator), Chain(2, 15), torch.randn(24, generator=generator)
    assert torch.equal(space_of().score(chain, grids, y), chain.score(grids, y))
    assert space_of().sets(chain, grids, [0.8]).tolist() == chain.sets(grids, [0.8]).tolist()


@pytest.mark.parametrize("space", SPACES[2:5], ids=str)
def test_the_kernel_and_the_tensor_form_give_the_same_bits(space, generator):
    grids = torch.cat([ragged_grids(generator), torch.linspace(0, 1e30, 21)[None]])
    edges = space.edges(grids, "numba")
    assert torch.equal(edges, space.edges(grids, "torch"))
    assert (edges.diff() >= 0).all()


@pytest.mark.parametrize("space", SPACES[1:4], ids=str)
@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
def test_quantiles_that_are_not_finite_are_still_refused(space, bad, backend, generator):
    grids = ragged_grids(generator)
    grids[5, 3] = bad
    with pytest.raises(ValueError, match="quantiles must be finite, but row 5"):
        space.sets(Chain(2, 15, backend=backend), grids, [0.5])


@pytest.mark.parametrize("objective", ["conditional", "marginal"])
def test_poisson_counts_get_the_fewest_whole_numbers(objective):
    rates, counts = np.geomspace(0.3, 40, 60)[:, None], np.arange(90.0)
    mass = torch.from_numpy(stats.poisson.pmf(counts, rates))
    grids, space = torch.from_numpy(stats.poisson.ppf(LEVELS, rates)), space_of(0.0, step=1.0)
    sizes = []
    for k in 1, 4:
        chain, y = Chain(k, 116, objective), torch.from_numpy(counts).expand(60, -1)
        scores, order = space.score(chain, grids, y).flatten().sort()
        threshold = scores[(mass.flatten()[order].cumsum(0) < 0.9 * 60).sum()].item()
        sets = space.sets(chain, grids, [threshold])
        covered, sizes = (sets.contains(y) * mass).sum(1), [*sizes, space.size(sets).sum()]
        # The optimum takes the likeliest points: of each row, or of all rows together.
        if objective == "marginal":
            mass_by_rank, covered = mass.flatten()[None], covered.sum(0, keepdim=True)
        else:
            mass_by_rank = mass
        reached = mass_by_rank.sort(descending=True).values.cumsum(1)
        assert sizes[-1] <= 1.01 * ((reached < covered[:, None] - 1e-9).sum(1) + 1).sum()
    assert sizes[1] <= 1.005 * sizes[0]


def test_spread_counts_have_their_narrowest_cells_in_few_runs_without_a_tie():
    grids = torch.from_numpy(stats.poisson.ppf(LEVELS, np.geomspace(0.05, 30, 100)[:, None]))
    widths, order = space_of(0.0, step=1.0).edges(grids, "auto").diff().sort()
    assert (widths[:, 116] - widths[:, 115] > 1e-10).all()
    assert ((order[:, :116].sort().values.diff() > 1).sum(1) < 4).all()


def test_no_set_lacks_the_likeliest_point():
    grids = torch.from_numpy(stats.poisson.ppf(LEVELS, np.array([[0.01], [0.6], [3.5]])))
    sets = space_of(0.0, step=1.0).sets(Chain(4, 116), grids, [1e-6])[:, 0]
    assert sets.tolist() == [[(0, 0)], [(0, 0)], [(3, 3)]]


@pytest.mark.parametrize(
    "write", [lambda i: i.double() / 10, lambda i: i.double() * 0.1, lambda i: i.float() * 0.1]
)
def test_tenths_are_covered_like_whole_numbers_however_they_were_rounded(write):
    index, chain = torch.arange(1, 60), Chain(1, 3)
    space, grids = (
        space_of(step=0.1).rounded_like(write(index)),
        write(index)[:, None].repeat(1, 5),
    )
    sets = space.sets(chain, grids, [0.5])[:, 0]
    assert sets.contains(write(index)).all()
    assert (space.size(sets) == 1).all()
    assert (space.slack == 0) == torch.equal(sets.lower[:, 0], index.double() / 10)


def test_cut_keeps_the_labels_of_the_space():
    lower = torch.tensor([[-3.0, -0.5, 1.9, 4.2], [-math.inf, math.nan, math.nan, math.nan]])
    upper = torch.tensor([[-2.0, 1.25, 3.0, 4.5], [math.inf, math.nan, math.nan, math.nan]])
    sets, line = IntervalSet(lower, upper), [(-math.inf, math.inf)]
    assert space_of(0.0, step=1.0).cut(sets).tolist() == [[(0, 3)], line]
    assert space_of(0.0, 1.5).cut(sets).tolist() == [[(0, 1.25)], line]


def test_labels_that_break_the_space_are_named():
    space, y = space_of(0.0, step=1.0), torch.tensor([1, 2.5, -1, -2, math.nan])
    with pytest.warns(UserWarning) as caught:
        BrokenLabels().add(Target((space,)), y.double()[:, None]).warn()
    outside, between = (str(warning.message) for warning in caught)
    assert outside.startswith("2 of 4 calibration labels of y lie outside bounds=(0.0, None)")
    assert "1 of 4" in between and "such as 2.5" in between


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (torch.arange(40.0), space_of(0.0, None, 1.0)),
        (torch.arange(40.0) - 1, space_of(step=1.0)),
        (torch.arange(40.0) % 2, space_of(0.0, 1.0, 1.0)),
        (torch.linspace(0.1, 1, 40), space_of(0.0, 1.0)),
        (torch.arange(40.0) * 1000, space_of(0.0)),
        (torch.arange(10.0), space_of()),
        (torch.full((40,), math.nan), space_of()),
    ],
)
def test_the_plain_cases_are_inferred(labels, expected):
    summary = LabelSummary.of(labels[:7]).merge(LabelSummary.of(labels[7:]))
    assert choose_spaces("auto", "auto", 1, summary) == [expected]
    assert choose_spaces(None, None, 1, summary) == choose_spaces("auto", "auto", 1)
    assert make_space(**json.loads(json.dumps(dataclasses.asdict(expected)))) == expected


def test_options_come_for_all_outputs_or_for_each():
    assert check_bounds(np.array([0, np.inf])) == (0.0, None)
    assert choose_spaces([0, 1], 0.5, 2) == [space_of(0.0, 1.0, 0.5)] * 2
    assert choose_spaces([(0, None), None], [None, 2], 2) == [space_of(0.0), space_of(step=2.0)]
    with pytest.raises(ValueError, match="one for each of the 3, got 2"):
        choose_spaces(None, [1, 2], 3)
    with pytest.raises(ValueError, match="hold no multiple of step"):
        choose_spaces((0.2, 0.8), 1, 1)
    for bounds in (1, 0), (0, 0), (0, math.nan), 0, "positive", (0, 1, 2), [], (False, True):
        with pytest.raises(ValueError, match="bounds must be"):
            check_bounds(bounds)
    for step in 0, -1, math.inf, math.nan, True, "1", [], [[1]]:
        with pytest.raises(ValueError, match="step must be"):
            check_step(step)


class AroundTheChain(torch.nn.Module):
    def forward(self, grids):
        sets = SPACES[5].cut(IntervalSet(grids[:, :1], grids[:, 1:2]))
        return SPACES[1].edges(grids, "auto"), SPACES[5].edges(grids, "auto"), sets.upper


def test_a_space_exports_with_any_batch_size(generator):
    module, grids = AroundTheChain(), torch.randn(6, 5, generator=generator)
    shapes = ({0: torch.export.Dim.DYNAMIC},)
    program = torch.export.export(module, (grids[:3],), dynamic_shapes=shapes, strict=True).module()
    torch.testing.assert_close(program(grids), module(grids), rtol=0, atol=0, equal_nan=True)
