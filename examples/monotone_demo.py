"""How a disease progresses, in a model that must rise with three risk factors, beside boosted trees.

The data are the 442 diabetes patients of Efron, Hastie, Johnstone and Tibshirani (2004), which scikit-learn
ships. Run it with `python examples/monotone_demo.py`.
"""

import argparse
from pathlib import Path

import pandas as pd
import torch
from _trees import add_effect, scores, tuned_trees
from matplotlib import pyplot as plt
from sklearn.datasets import load_diabetes
from sklearn.model_selection import train_test_split
from threadpoolctl import threadpool_limits

from torch_pnsgld import plots
from torch_pnsgld.estimators import PosteriorRegressor

RISK_FACTORS = {"bmi": "body mass index", "bp": "blood pressure", "s5": "log triglycerides"}


def main(output: Path) -> pd.DataFrame:
    """Fit on three quarters of the patients, draw the picture, and return the scores on the others."""
    X, y = load_diabetes(return_X_y=True, as_frame=True, scaled=False)
    X_train, X_test, y_train, y_test = train_test_split(X, y, random_state=0)
    rising = dict.fromkeys(RISK_FACTORS, 1)
    posterior = PosteriorRegressor(monotonic_cst=rising, random_state=0, verbose=True).fit(X_train, y_train)
    trees = tuned_trees(rising).fit(X_train, y_train)

    models = {"PosteriorRegressor": posterior, "boosted trees": trees}
    table = pd.DataFrame({name: scores(model, X_test, y_test) for name, model in models.items()}).T
    print(f"On {len(y_test)} patients that neither model saw:\n{table.round(2)}")

    figure, axes = plt.subplots(1, len(rising), figsize=(10, 3.2), sharey=True, layout="constrained")
    shown = X_train[:100]
    for ax, (feature, title) in zip(axes, RISK_FACTORS.items(), strict=True):
        plots.effect(posterior, shown, feature, ax=ax)
        add_effect(ax, trees, shown, feature)
        ax.set(xlabel=title, ylabel="")
        ax.get_legend().set_visible(ax is axes[0])
    axes[0].set_ylabel("progression after a year")
    output.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(output, dpi=100)
    print(f"The picture is in {output}.")
    return table


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("results/demo.png"))
    torch.set_num_threads(1)  # both models are too small to gain from more
    with threadpool_limits(1):
        main(parser.parse_args().output)
