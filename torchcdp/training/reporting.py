"""Telling the user how a fit goes: the progress bar, TensorBoard and callbacks."""

import os
from typing import Any, Self

from torchcdp import _distributed
from torchcdp.training.settings import Settings


class Reporter:
    """The first process draws and logs. Every process calls the callbacks."""

    def __init__(self, settings: Settings, steps: int, start: int) -> None:
        from tqdm.auto import tqdm

        first, self._callbacks = _distributed.rank() == 0, settings.callbacks or ()
        self._writer = None
        if settings.tensorboard is not None:
            try:
                from torch.utils.tensorboard import SummaryWriter
            except ImportError:
                raise ImportError(
                    'tensorboard= needs pip install "torchcdp[tensorboard]"'
                ) from None
            if first:
                # A resumed fit replaces what the interrupted one logged after its checkpoint.
                folder = os.path.expanduser(settings.tensorboard)
                self._writer = SummaryWriter(folder, purge_step=start + 1)
        shown = settings.progress if first else False
        hidden = None if shown is None else not shown
        self.bar = tqdm(desc="fit", total=steps, initial=start, unit="step", disable=hidden)

    def log(self, entry: dict[str, float]) -> None:
        self.bar.set_postfix(validation=f"{entry['validation_loss']:.4f}", refresh=False)
        if self._writer is not None:
            for name in entry.keys() - {"step"}:
                self._writer.add_scalar(name, entry[name], entry["step"])

    def call_back(self, entry: dict[str, float]) -> bool:
        """Whether a callback asks to end the fit."""
        answers = [callback(dict(entry)) for callback in self._callbacks]
        # A comparison may give NumPy's or torch's boolean. Other results ask for nothing.
        return any(
            answer is True or ("bool" in str(getattr(answer, "dtype", "")) and answer)
            for answer in answers
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: Any, *_: Any) -> None:
        if error is None:
            self.bar.total = self.bar.n  # An early stop is a finished fit too.
        self.bar.close()
        if self._writer is not None:
            self._writer.close()
