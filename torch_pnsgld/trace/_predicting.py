"""The methods of a `Trace` that run the model on its draws."""

import math
from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from .._warnings import warn
from . import _feasible, answers
from ._feasible import Method
from ._layout import sampled_tensors, unwrap_model
from ._reading import Reading
from .answers import Entries, Likelihood, Predictive, Predictor, Transform, Verdict
from .storage import Selection

_FEWEST_CHECKED = 10  # draws of each chain; fewer cannot show a correlation


class Predicting(Reading):
    """A base of `Trace`, which sets its attributes."""

    _model: nn.Module | None
    _live: dict[str, Tensor]  # the sampler's own tensors, under the names of their draws
    _is_checked = False
    _may_overfit = False  # the prior is local, and no likelihood has been examined yet

    def predict(
        self,
        inputs: Any,
        *,
        transform: Transform | None = None,
        feasible: Method | None = None,
        model: nn.Module | None = None,
    ) -> tuple[Any, Any]:
        """Return the mean and the standard deviation of `transform(model(inputs))` over chains and draws.

        The model runs in eval mode with each draw's weights and buffers, on a twin of the model, so this is
        safe in threads and beside training. Memory does not grow with the number of draws. The deviation
        divides by n - 1, and is 0 for a single draw.

        Args:
            inputs: a tensor, a tuple of the model's arguments, a dict of its keyword arguments, or a
                `DataLoader`, list or other iterable of batches. Of a batch `(x, y)`, only x is used.
            transform: maps one draw's output to what is averaged, such as logits to probabilities. It runs
                with that draw's parameters in the model. If it returns a tuple, a dict or a dataclass of
                tensors, the mean and the deviation are each one too. Without it, a `Distribution` stands for
                its mean, and a `Categorical` for its probabilities.
            feasible: a method of `feasible()`. `None` uses the weights as the model held them, and warns if
                they are outside the constraint by enough to matter.
            model: a model to run in place of the trace's own.
        """
        predictor = self._predictor(model, feasible, answers.returning_tensors(transform))
        return self._checking(answers.moments, predictor, inputs)

    def predictions(
        self,
        inputs: Any,
        *,
        transform: Transform | None = None,
        feasible: Method | None = None,
        model: nn.Module | None = None,
    ) -> Any:
        """Return each draw's prediction, `[n, batch, ...]`, chain after chain. Arguments as in `predict`."""
        predictor = self._predictor(model, feasible, answers.returning_tensors(transform))
        return self._checking(answers.everything, predictor, inputs)

    def predictive(
        self,
        inputs: Any,
        likelihood: Likelihood | None = None,
        *,
        feasible: Method | None = None,
        model: nn.Module | None = None,
    ) -> Predictive:
        """Return the distribution of new observations: the mixture over draws of `likelihood(model(inputs))`.

        Unlike `predict`, it includes the observation noise. The result has `mean`, `stddev`, `log_prob`,
        `cdf`, `quantile` and `sample`.

        Args:
            inputs, feasible, model: as in `predict`.
            likelihood: maps one draw's output to a `torch.distributions.Distribution`. It runs with that
                draw's parameters in the model, so it may read a noise scale from there. It may run under
                `vmap`, and must have no side effects. Leave it out if the model returns the distribution.
        """
        predictor = self._predictor(model, feasible, answers.checked(likelihood), vectorize=True)
        return self._checking_noise(answers.predictive, predictor, inputs)

    def log_predictive_density(
        self,
        loader: Any,
        likelihood: Likelihood | None = None,
        *,
        feasible: Method | None = None,
        model: nn.Module | None = None,
    ) -> float:
        """Return the mean over examples of log((1 / n) sum_i p(y | x, draw i)), in nats. Higher is better.

        A target with several entries counts once, with their joint density. Class labels and counts of -100
        are left out. Memory does not grow with the number of draws.

        Args:
            loader: a batch `(x, y)`, or a `DataLoader` or other iterable of those. A batch may also be
                `(a, b, y)` for a model of two arguments, or a dict with the target under `"labels"`.
            likelihood, feasible, model: as in `predictive`.
        """
        predictor = self._predictor(model, feasible, answers.checked(likelihood), vectorize=True)
        return self._checking_noise(answers.log_predictive_density, predictor, loader)

    def member(
        self, index: int, *, feasible: Method | None = None, model: nn.Module | None = None
    ) -> nn.Module:
        """Return a model of its own, in eval mode, with one draw's weights and buffers.

        Draws are counted chain after chain, as in `predictions`. Frozen weights share their memory with the
        trace's model, so `copy.deepcopy` the member before changing those, as merging an adapter does.
        """
        return answers.member(self._predictor(model, feasible, None), index)

    def map(
        self,
        function: Callable[[nn.Module], Any],
        *,
        feasible: Method | None = None,
        model: nn.Module | None = None,
    ) -> Any:
        """Return `function(member)` for each draw: stacked as `[n, ...]` where it can be, and else a list.

        The function may take gradients, or call a method such as `generate`. Its results are detached.

        Examples:
            >>> model = nn.Linear(2, 1)
            >>> sampler = PNSGLD(model.parameters(), lr=0.1, num_data=50)
            >>> trace, x = Trace(sampler, model), torch.ones(2, requires_grad=True)
            >>> for _ in range(3):
            ...     model(x).backward()
            ...     sampler.step()
            >>> trace.map(lambda member: torch.autograd.grad(member(x), x)[0]).shape
            torch.Size([3, 2])
        """
        return answers.mapped(self._predictor(model, feasible, None), function)

    def as_module(self, *, feasible: Method | None = None, model: nn.Module | None = None) -> nn.Module:
        """Return a module that takes the model's arguments, and gives what `predictions` does.

        It holds every member, with one set of frozen weights for all, and needs the trace no more. It is
        differentiable in its inputs, stays in eval mode, and suits threads and `torch.export`.
        """
        return answers.as_module(self._predictor(model, feasible, None))

    def check(
        self,
        loader: Any = None,
        likelihood: Likelihood | None = None,
        *,
        feasible: Method | None = None,
        model: nn.Module | None = None,
    ) -> Verdict:
        """Say whether the draws can be trusted, in a `Verdict` whose problems name the setting to change.

        The part that needs no likelihood runs by itself at the first prediction from 10 draws or more, and
        warns of what it finds.

        Args:
            loader: inputs as in `predict`, on which to see whether the model's outputs have mixed, and
                still agree with the fit's. Without them, some of the weights are judged.
            likelihood: as in `predictive`, and as in the loss. Then `loader` holds held-out examples, as in
                `log_predictive_density`, which test the density, the spread, and coverage or calibration.
                Leave it out if the model returns a `Distribution`.
            feasible, model: as in `predict`.

        Examples:
            >>> model, x = nn.Linear(2, 1), torch.randn(50, 2)
            >>> sampler = PNSGLD(model.parameters(), lr=1e-4, num_data=50)  # far too small a step
            >>> trace = Trace(sampler, model, thin=5)
            >>> for _ in range(100):
            ...     sampler.zero_grad()
            ...     (model(x) - 5).square().mean().backward()
            ...     sampler.step()
            >>> trace.check(x).problems[0][:9]
            'Not mixed'
        """
        if loader is None and likelihood is not None:
            raise ValueError("likelihood needs held-out examples. Pass them too: check(loader, likelihood).")
        if loader is None:
            source = Selection(self._recorded())
            return answers.of_weights(Entries(source, None, 256), _feasible.treatment(source, feasible))
        predictor = self._predictor(model, feasible, answers.checked(likelihood), vectorize=True)
        judge = answers.of_inputs if likelihood is None else answers.of_held_out
        verdict = judge(predictor, loader)
        self._is_checked = True
        return verdict

    def _checking(self, answer: Callable[[Predictor, Any], Any], predictor: Predictor, inputs: Any) -> Any:
        """Return the answer, and the first time, warn of what the cheap part of `check` finds."""
        result = answer(predictor, inputs)
        # Without num_data, the draws are those of `sample`, which has judged them, or of an older release.
        if self._is_checked or len(self) < _FEWEST_CHECKED or self._layout.num_data is None:
            return result
        verdict = answers.of_outputs(predictor, predictor.first_batches)
        self._is_checked = not math.isnan(verdict.growth)  # else these outputs were constant
        if self._is_checked:
            for problem in verdict.problems:
                warn(f"{problem} trace.check(loader, likelihood) says more.")
        return result

    def _checking_noise(
        self, answer: Callable[[Predictor, Any], Any], predictor: Predictor, inputs: Any
    ) -> Any:
        """As `_checking`, for a predictor of likelihoods, whose noise can be judged too."""
        result = self._checking(answer, predictor, inputs)
        if self._may_overfit and len(self) >= _FEWEST_CHECKED:
            self._may_overfit = False
            problem = answers.overfitted_noise(predictor)
            if problem:
                warn(problem)
        return result

    def _predictor(
        self, model: nn.Module | None, method: Method | None, then: Transform | None, vectorize: bool = False
    ) -> Predictor:
        model = self._model if model is None else unwrap_model(model)
        if model is None:
            raise ValueError("This trace has no model to run. Pass model=, here or when making the Trace.")
        source = Selection(self._recorded())  # another thread may be recording
        treatment = _feasible.as_held(source) if method is None else _feasible.treatment(source, method)
        if self._recorder is not None:  # the sampler may have gained a group
            self._live = sampled_tensors(self._recorder.sampler, self._model)
        return Predictor(source, model, treatment, self._live, then, vectorize)
