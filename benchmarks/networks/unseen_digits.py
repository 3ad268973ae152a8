"""`examples/digits.py`, over several seeds."""

from collections.abc import Iterator
from functools import partial
from unittest import mock

from examples import digits

from ..harness import Row, Run, mean_sd, table


@table
def unseen_digits(run: Run) -> Iterator[Row]:
    """A network that was trained on seven digits and is shown all ten, beside AdamW."""
    steps = run.setting("steps", digits.STEPS, smoke=10)
    picture = run.results / "images" / "digits.png"
    with mock.patch.object(digits, "STEPS", steps):
        runs = [
            run.stored(f"seed {seed}", partial(digits.main, seed, picture)) for seed in run.seeds(range(10))
        ]
    for method in ("FisherPNSGLD", "AdamW"):
        scores = [each[method] for each in runs]
        yield {
            "method": method,
            "sure but wrong, %": mean_sd((100 * each["sure but wrong"] for each in scores), 1),
            "AUROC": mean_sd(each["AUROC"] for each in scores),
            "NLL on known digits": mean_sd(each["NLL"] for each in scores),
            "accuracy on them, %": mean_sd((100 * each["accuracy"] for each in scores), 1),
        }
