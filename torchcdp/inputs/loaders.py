"""What the stream needs to know about a DataLoader or a Dataset."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch.utils.data import (
    DataLoader,
    Dataset,
    DistributedSampler,
    RandomSampler,
    SubsetRandomSampler,
    WeightedRandomSampler,
    default_collate,
)

from torchcdp._distributed import rank
from torchcdp.inputs.nests import RowList, is_opaque

_PROGRESS_AFTER_SECONDS = 2


def is_dataset(x: Any) -> bool:
    """Whether x gives one example at a time: a torch Dataset, or anything that acts as one."""
    if isinstance(x, Dataset):
        return True
    if isinstance(x, Sequence | Mapping) or hasattr(x, "__array__") or hasattr(x, "toarray"):
        return False
    return hasattr(x, "__getitem__") and hasattr(x, "__len__")


def in_order(dataset: Any, batch_size: int) -> DataLoader:
    # A loader draws a seed from its generator, which would otherwise be the global one.
    generator = torch.Generator(torch.get_default_device())
    return DataLoader(dataset, batch_size, collate_fn=collate, generator=generator)


def collate(rows: list) -> Any:
    """As torch's default, which cannot batch images or paths, and takes pairs of text apart."""
    first = rows[0]
    if is_text_or_image(first):
        return RowList(rows)
    if isinstance(first, list | tuple) and first and is_text_or_image(first[0]):
        return [collate(list(column)) for column in zip(*rows, strict=True)]
    refuse_opaque(first, "Dataset")
    return default_collate(rows)


def refuse_opaque(row: Any, container: str) -> None:
    if is_opaque(row):
        raise TypeError(
            f"a {container} of {type(row).__name__} cannot be batched here: pass its own library's "
            "DataLoader, or one with a collate_fn"
        )


def with_pairs_joined(item: Any, loader: Any) -> Any:
    """A loader's item, with the pairs of text whole that torch's default collation took apart."""
    if getattr(loader, "collate_fn", None) is not default_collate or type(item) is not list:
        return item
    if len(item) == 2 and all(isinstance(part, tuple) and type(part[0]) is str for part in item):
        return RowList(zip(*item, strict=True))
    return [with_pairs_joined(part, loader) for part in item]


def is_text_or_image(row: Any) -> bool:
    """Whether one row of x is a string, a pair of strings, a path or a PIL image."""
    if isinstance(row, list | tuple):
        return len(row) == 2 and all(isinstance(part, str) for part in row)
    return isinstance(row, str | os.PathLike) or hasattr(row, "getbands")


def shuffles(loader: DataLoader) -> bool:
    sampler = _sampler(loader)
    random = RandomSampler | SubsetRandomSampler | WeightedRandomSampler
    return isinstance(sampler, random) or getattr(sampler, "shuffle", False) is True


def draws_with_replacement(loader: DataLoader) -> bool:
    return getattr(_sampler(loader), "replacement", False) is True


def unpadded_rows(loader: DataLoader) -> slice:
    """The rows of a shard that count: a DistributedSampler evens out shards with repeats."""
    if isinstance(sampler := _sampler(loader), DistributedSampler):
        total = len(sampler.dataset)  # type: ignore[arg-type]
        return slice(len(range(sampler.rank, total, sampler.num_replicas)))
    return slice(None)


def with_progress(batches: Iterable) -> Iterable:
    from tqdm import tqdm

    # None draws on a terminal only, and keeps logs clean.
    hidden = True if rank() > 0 else None
    return tqdm(batches, unit="batch", delay=_PROGRESS_AFTER_SECONDS, leave=False, disable=hidden)


def _sampler(loader: DataLoader) -> Any:
    return getattr(loader.batch_sampler, "sampler", loader.sampler)
