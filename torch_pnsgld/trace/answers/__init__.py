"""What is made of stored draws: predictions, models, summaries and verdicts."""

# ruff: noqa: F401
from ._arviz import export
from ._batches import Batch, BatchReader
from ._check import Verdict, of_held_out, of_inputs, of_outputs, of_weights
from ._entries import Entries
from ._members import as_module, mapped, member
from ._overfitting import overfitted_noise
from ._predict import Predictor
from ._predictive import Likelihood, Predictive, checked, log_predictive_density, predictive
from ._results import Transform, everything, moments, returning_tensors
from ._summary import Summary, summarize
