"""Peak memory of `fit` beside a hand-written loop, on BERT base with all but two layers frozen.

python benchmarks/fit_memory.py
"""

import resource
import subprocess
import sys
import tempfile

from markdown_table import print_table

WAYS = "loop", "fit", "fit with a checkpoint"


def peak_megabytes(way):
    import torch
    import transformers

    import torchcdp
    from torchcdp.nn import Pretrained

    net = Pretrained(transformers.BertModel(transformers.BertConfig()))
    net.encoder.requires_grad_(False).backbone.encoder.layer[-2:].requires_grad_(True)
    model = torchcdp.ConformalRegressor(net, backend="torch")
    tokens, y = torch.randint(30_000, (28, 16)), torch.randn(28)
    if way == "loop":
        trained = [parameter for parameter in net.parameters() if parameter.requires_grad]
        optimizer = torch.optim.AdamW(trained, lr=1e-4, fused=True)
        for rows in torch.arange(24).split(8):
            optimizer.zero_grad()
            model.loss({"input_ids": tokens[rows]}, y[rows]).backward()
            optimizer.step()
    else:
        with tempfile.TemporaryDirectory() as folder:
            checkpoint = None if way == "fit" else f"{folder}/fit.safetensors"
            model.fit({"input_ids": tokens}, y, epochs=1, batch_size=8, checkpoint=checkpoint)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024  # Linux counts kilobytes.


def main():
    peaks = [float(subprocess.check_output([sys.executable, __file__, way])) for way in WAYS]
    rows = [
        [way, f"{peak:.0f}", f"{peak / peaks[0]:.2f}"]
        for way, peak in zip(WAYS, peaks, strict=True)
    ]
    print_table(["training", "peak MB", "times the loop's"], rows)


if __name__ == "__main__":
    print(peak_megabytes(sys.argv[1])) if sys.argv[1:] else main()
