"""Networks that take a mapping's keys, and those that return a mapping."""

import pytest
import torch
from torch import nn
from torch.optim.swa_utils import AveragedModel

from torchcdp import ConformalRegressor
from torchcdp.nn import FromGaussian, FromPoint
from torchcdp.nn.calling import call

A, B = torch.tensor([[1.0], [2.0]]), torch.tensor([[10.0], [30.0]])


def layer(forward):
    return type("Layer", (nn.Module,), {"forward": forward})()


@pytest.mark.parametrize(
    ("forward", "x"),
    [
        (lambda _, x: x["x"] + x["mask"], {"x": A, "mask": B}),
        (lambda _, x, twice=False: x["x"] + B, {"x": A}),
        (lambda _, rows, mask=None: rows["ids"] + rows["mask"], {"ids": A, "mask": B}),
        (lambda _, *args, **kwargs: args[0]["ids"] + B, {"ids": A}),
        (lambda _, x, mask=None: x + mask, {"mask": B, "x": A}),
        (lambda _, pixel_values: pixel_values + B, {"pixel_values": A}),
        (lambda _, ids=None, embeds=None: embeds + B, {"embeds": A}),
        (lambda _, ids, **more: ids + more["mask"], {"ids": A, "mask": B}),
        (lambda _, **x: x["ids"] + B, {"ids": A}),
    ],
)
def test_a_network_gets_the_mapping_or_its_keys_as_it_asks(forward, x):
    net = layer(forward)
    chain = nn.Sequential(nn.Sequential(net), nn.Identity())
    for wrapped in net, AveragedModel(net), chain, AveragedModel(chain):
        assert torch.equal(call(wrapped, x), A + B)


def test_a_key_that_no_argument_takes_is_named():
    with pytest.warns(UserWarning, match="masks"):
        call(layer(lambda _, ids, mask=None: ids), {"ids": A, "masks": B})


def test_keys_and_a_mapping_compile_whole():
    model = ConformalRegressor(layer(lambda _, ids, mask=None: {"logits": ids + mask}))
    loss = torch.compile(model.loss, fullgraph=True, backend="eager")
    assert loss({"ids": A, "mask": B}, torch.tensor([11.0, 30.0])) == 2
    torch.compiler.reset()


def test_a_mapping_with_no_prediction_is_refused():
    with pytest.raises(TypeError, match=r"last_hidden_state.*Pretrained"):
        ConformalRegressor(layer(lambda _, x: {"last_hidden_state": x})).quantiles(A)


def test_a_transformers_model_is_a_network_as_it_is():
    transformers = pytest.importorskip("transformers")

    def bert(outputs):
        config = transformers.BertConfig(
            vocab_size=9, hidden_size=4, num_hidden_layers=1, num_attention_heads=1,
            intermediate_size=4, num_labels=outputs, initializer_range=0.5,
        )  # fmt: skip
        return transformers.BertForSequenceClassification(config).eval()

    torch.manual_seed(0)
    ids, y = torch.randint(9, (19, 5)), torch.randn(19)
    x = transformers.BatchEncoding({"input_ids": ids, "attention_mask": (ids > 1).long()})
    net, pair = bert(1), bert(2)
    output = net(**x, labels=y)
    radius = (output.logits[:, 0] - y).abs().sort().values[17].double()
    for model in ConformalRegressor(net), ConformalRegressor(nn.Sequential(net, FromPoint())):
        torch.testing.assert_close(model.loss(x, y), output.loss)
        volume = model.calibrate(x, y).predict(x).volume
        torch.testing.assert_close(volume, 2 * radius.expand(19), rtol=1e-3, atol=0)
    gaussian = ConformalRegressor(nn.Sequential(pair, FromGaussian("log_sigma")))
    torch.testing.assert_close(gaussian.median(x).float(), pair(**x).logits[:, 0])
