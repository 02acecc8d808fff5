import pytest
import torch
from released import FIXTURES, make_net
from safetensors.torch import load_file
from torch.optim import swa_utils

from torchcdp.nn import MixtureHead, QuantileHead
from torchcdp.nn.constants import Constant

X = torch.randn(200, 2, generator=torch.Generator().manual_seed(0))
Y = 1e9 + 0.1 + X[:, 0].double().clamp(min=0)


@pytest.mark.parametrize("head_type", [MixtureHead, QuantileHead])
@pytest.mark.parametrize(
    "rule",
    [
        {},
        {"avg_fn": swa_utils.get_ema_avg_fn(0.999)},
        {"multi_avg_fn": swa_utils.get_ema_multi_avg_fn(0.9)},
        {"multi_avg_fn": swa_utils.get_swa_multi_avg_fn()},
    ],
    ids=["mean", "ema", "fused ema", "fused mean"],
)
def test_averaging_buffers_leaves_a_heads_scale_exact(head_type, rule):
    head = head_type(2, quantiles=9).requires_grad_(False)
    head.linear.weight.zero_()  # So that the parameters' average is exact too.
    average = swa_utils.AveragedModel(head, use_buffers=True, **rule)
    head.adapt(Y)
    for _ in range(30):
        average.update_parameters(head)
    average.module.loss(X, -Y)  # The copy must know that it has been adapted.
    assert torch.equal(average(X), head(X))


def test_every_bit_survives_casts():
    values = torch.tensor([0.1, -1e300, 5e-324, torch.inf, -0.0], dtype=torch.float64)
    constant = Constant(values).half().bfloat16().type(torch.float32)
    assert torch.equal(constant.value.view(torch.int64), values.view(torch.int64))
    assert constant.numpy().tobytes() == values.numpy().tobytes()


@pytest.mark.parametrize("name", ["mixture", "quantile"])
def test_a_networks_own_state_dict_from_the_first_release_loads(name):
    prefix, net = "forecaster.net.", make_net(name)
    saved = load_file(FIXTURES / "v1" / f"{name}.safetensors")
    state = {key.removeprefix(prefix): value for key, value in saved.items() if prefix in key}
    net.load_state_dict(state)
    net[-1].loss(torch.zeros(2, 8), [1e6, 2e6])  # It was adapted, so this changes nothing.
    old, new = (
        ("3.warp.table_bits", net[-1].warp.knots)
        if name == "mixture"
        else ("3.scale_bits", net[-1].scale)
    )
    assert torch.equal(new.value, state[old].view(torch.float64))
