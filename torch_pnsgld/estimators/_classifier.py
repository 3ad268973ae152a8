"""A classifier whose probability, for two classes, is monotone in the chosen columns."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from sklearn.base import ClassifierMixin
from sklearn.preprocessing import LabelEncoder
from sklearn.utils import assert_all_finite
from sklearn.utils.multiclass import check_classification_targets
from torch import Tensor, nn
from torch.nn import functional

from ..layers import MonotoneMLP
from ._base import PosteriorEstimator
from ._rows import Rows
from ._table import Column


class PosteriorClassifier(ClassifierMixin, PosteriorEstimator):
    """A Bayesian neural network that classifies the rows of a table.

    The logits are a `MonotoneMLP`'s outputs, and a probability is the mean over the draws. With two classes,
    that of `classes_[1]` rises or falls with the columns in `monotonic_cst`, in each draw and at any input.
    The arguments and attributes are those of `PosteriorRegressor`.

    Attributes:
        classes_: the labels, in order. They may be numbers, strings or booleans.

    Examples:
        >>> import numpy as np
        >>> X = np.random.default_rng(0).uniform(0, 10, (60, 1))
        >>> y = np.where(X[:, 0] > 5, "sick", "healthy")
        >>> PosteriorClassifier(monotonic_cst=[1], random_state=0).fit(X, y).predict([[1.0], [9.0]]).tolist()
        ['healthy', 'sick']
    """

    _information = 0.25  # the most Fisher information that a label has about its log odds

    def predict(self, X: Any) -> NDArray[Any]:
        """Return the likeliest label, `[n]`."""
        likeliest = self.predict_proba(X).argmax(1)
        return self.classes_[likeliest]

    def predict_proba(self, X: Any) -> NDArray[np.float64]:
        """Return each class's probability, `[n, classes]`."""
        probabilities = self._probabilities(self._columns(X))
        return torch.cat([each.mean(0) for each in probabilities]).numpy()

    def _draws(self, columns: list[Column]) -> NDArray[np.float64]:
        return torch.cat(list(self._probabilities(columns)), 1).numpy()

    def _probabilities(self, columns: list[Column]) -> Iterator[Tensor]:
        return (_logits(outputs).softmax(-1) for outputs in self._outputs(columns))

    def _read_target(self, y: NDArray[Any], signs: Sequence[int]) -> NDArray[np.int64]:
        assert_all_finite(y, input_name="y")
        check_classification_targets(y)
        encoder = LabelEncoder().fit(y)
        self.classes_ = encoder.classes_
        count = len(self.classes_)
        if count < 2:
            raise ValueError(f"y has one class, {self.classes_.tolist()}. Pass examples of at least two.")
        if count > 2 and any(signs):
            raise ValueError(
                f"monotonic_cst needs two classes, but y has {count}. Leave it out, or fit one class against "
                "the rest."
            )
        return encoder.transform(y).astype(np.int64)

    def _training_target(self, rows: Rows) -> Tensor:
        return torch.from_numpy(rows.target)

    def _new_network(self, hidden: tuple[int, ...]) -> nn.Module:
        count = len(self.classes_)
        return MonotoneMLP(self._features.signs, hidden, 1 if count == 2 else count)

    def _loss(
        self, network: nn.Module, outputs: Tensor, target: Tensor, generator: torch.Generator
    ) -> Tensor:
        return -_logits(outputs).log_softmax(-1).gather(-1, target[..., None])[..., 0]


def _logits(outputs: Tensor) -> Tensor:
    """Two classes have one output: the log odds of the second."""
    return functional.pad(outputs, (1, 0)) if outputs.shape[-1] == 1 else outputs
