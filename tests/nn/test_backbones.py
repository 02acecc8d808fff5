import pytest
import torch

from torchcdp.nn.backbones import cnn, mlp


@pytest.mark.parametrize("sides", [(1, 1), (7, 30)])
def test_any_image_gives_a_grid_for_each_output(sides):
    images = torch.randn(2, 3, *sides)
    assert cnn(3, outputs=2)(images).shape == (2, 2, 129)
    assert mlp(images[0].numel(), hidden=[])(images).shape == (2, 129)


def test_a_bad_size_is_named():
    with pytest.raises(ValueError, match="hidden"):
        mlp(3, hidden=[8, 0])
    with pytest.raises(ValueError, match="in_channels"):
        cnn("auto")
