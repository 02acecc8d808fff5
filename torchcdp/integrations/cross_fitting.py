"""An unfitted scikit-learn regressor as a network, whose errors are learnt out of fold."""

from typing import Any, Self

import numpy as np
import torch
from sklearn.base import clone
from sklearn.model_selection import PredefinedSplit, cross_val_predict
from torch import Tensor

from torchcdp.inputs.splits import deal_rows
from torchcdp.tabular.trained import Trained

_FOLDS = 5


class CrossFitted(Trained):
    """Each `fit` trains a clone on all its rows, and others on folds of them to see its errors."""

    def for_fit(self, x: Any, y: Tensor | None) -> Self:
        assert y is not None
        fitted = clone(self.model)
        fitted.fit(x, y.numpy(force=True))
        return Trained.for_fit(type(self)(fitted), x, y)

    def held_out_predictions(self, x: Any, y: Tensor, subjects: Tensor | None, seed: int) -> Tensor:
        names = list(range(len(y))) if subjects is None else subjects.tolist()
        folds = deal_rows(names, [1.0] * min(_FOLDS, len(set(names))), seed)
        labels, cv = y.numpy(force=True), PredefinedSplit(folds.numpy())
        predictions = cross_val_predict(self.model, x, labels, cv=cv)
        return torch.from_numpy(np.asarray(predictions, np.float64))
