import pytest
import torch
from torch.backends import cuda, cudnn, mkldnn

from torchcdp.inputs.precision import full_precision

CUDA = torch.device("cuda")


def settings():
    return [kind.fp32_precision for kind in (cudnn.conv, cudnn.rnn, cuda.matmul, mkldnn.matmul)]


@pytest.mark.parametrize("style", ["default", "older", "newer"])
def test_tf32_is_off_inside_and_as_before_afterwards(style):
    initial = settings()
    try:
        if style == "older":
            torch.set_float32_matmul_precision("high")
        elif style == "newer":
            cuda.matmul.fp32_precision, cudnn.rnn.fp32_precision = "tf32", "ieee"
        before = settings()
        with full_precision(torch.device("cpu")):
            assert settings() == before
        # As two threads would, which leave in the order in which they came.
        first, second = full_precision(CUDA), full_precision(CUDA)
        first.__enter__()
        with pytest.raises(ZeroDivisionError), second:
            first.__exit__(None, None, None)
            assert settings()[:3] == ["ieee"] * 3
            assert not cuda.matmul.allow_tf32
            assert style == "newer" or not cudnn.allow_tf32
            raise ZeroDivisionError
        assert settings() == before
        assert style != "older" or torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")
        for kind, value in zip(
            (cudnn.conv, cudnn.rnn, cuda.matmul, mkldnn.matmul), initial, strict=True
        ):
            kind.fp32_precision = value
