"""Free text as a few numbers: linear functions of its character n-grams, or of an embedding."""

from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchcdp.inputs.devices import move

# Saved coefficients depend on these three.
BUCKETS = 2**15
_LONGEST_GRAM = 4
_FACTOR, _MODULUS = 1_000_003, 2**31 - 1  # of a polynomial hash; both are prime
_SPACE = ord(" ")


class TextFeatures(nn.Module):
    """Map encoded rows (B, d) to float64 (B, width): each text's features, then `others`.

    Args:
        texts: For each text, the start and stop of its columns, which hold code points, and its
            number of features.
        others: The columns that are passed on.
        encoder: A pretrained `Encoder` or its `config`, or None for character n-grams.
    """

    def __init__(self, texts: list[list[int]], others: list[int], encoder: Any = None) -> None:
        super().__init__()
        if isinstance(encoder, dict):
            from torchcdp.nn.pretrained.encoder import Encoder

            encoder = Encoder.from_config(encoder)
        self.config = {"texts": texts, "others": others, "encoder": encoder and encoder.config}
        self.texts, self.encoder = texts, encoder and encoder.requires_grad_(False)
        self.register_buffer(
            "others", torch.tensor(others, dtype=torch.long, device="cpu"), persistent=False
        )
        # For n-grams, the first column holds each bucket's squared idf, to normalise a text by.
        shapes = [(encoder.width, n) if encoder else (BUCKETS, 1 + n) for *_, n in texts]
        self.coefficients = nn.ParameterList(map(torch.zeros, shapes)).requires_grad_(False)

    def forward(self, x: Tensor) -> Tensor:
        others = x.index_select(1, self.get_buffer("others").to(x.device)).double()
        parts = []
        for (start, stop, _), coefficients in zip(self.texts, self.coefficients, strict=True):
            points = move(x[:, start:stop], coefficients.device)
            if self.encoder is None:
                places, amounts = ngrams(points)
            else:
                amounts = embed(self.encoder, points).to(points.device)
                places = torch.arange(len(coefficients), device=points.device).expand_as(amounts)
            # Unlike a matrix product, this gives a row the same sums in any batch.
            sums = F.embedding_bag(
                places, coefficients.float(), mode="sum", per_sample_weights=amounts.float()
            )
            if self.encoder is None:
                sums = sums[:, 1:] / sums[:, :1].sqrt().clamp_min(1e-6)
            parts.append(sums.to(others))
        return torch.cat([*parts, others], 1)


def ngrams(points: Tensor) -> tuple[Tensor, Tensor]:
    """The buckets (B, m) of texts' 2- to 4-grams, and which of them lie inside the text.

    `points` (B, characters) are code points, padded with 0. A space goes at each end of a text,
    so that n-grams mark where words begin and end, and the empty text has an n-gram of its own.
    """
    points = F.pad(points.long(), (1, 1))
    lengths = (points > 0).sum(1, keepdim=True) + 2
    capitals = (points >= ord("A")) & (points <= ord("Z"))
    hashes = points = (points + (ord("a") - ord("A")) * capitals).clamp_min(_SPACE)
    buckets, present = [], []
    for n in range(2, _LONGEST_GRAM + 1):
        hashes = (hashes[:, :-1] + points[:, n - 1 :] * _FACTOR) * _FACTOR % _MODULUS
        buckets.append(hashes % BUCKETS)
        present.append(torch.arange(n, points.shape[1] + 1, device=points.device) <= lengths)
    return torch.cat(buckets, 1), torch.cat(present, 1)


def embed(encoder: Any, points: Tensor) -> Tensor:
    """A pretrained encoder's unit vectors (B, width) for code points (B, characters)."""
    codes = np.ascontiguousarray(points.numpy(force=True), np.uint32)
    texts, places = np.unique(codes.view(f"U{codes.shape[1]}")[:, 0], return_inverse=True)
    return F.normalize(encoder.embed(texts.tolist()))[places.tolist()]
