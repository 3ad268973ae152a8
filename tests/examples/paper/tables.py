"""Made-up tables that have the size, classes and column means of the real ones."""

import dataclasses

import numpy as np

from examples.paper.datasets import MAGIC, PIMA, RICE, TITANIC

ALL = (PIMA, TITANIC, RICE, MAGIC)


def make_up(dataset):
    """Return features and labels that pass for the data set. The numeric features predict the label."""
    rng = np.random.default_rng(0)
    labels = rng.permutation(np.arange(dataset.rows) < dataset.positives).astype(float)
    features = np.full((dataset.rows, len(dataset.means)), np.nan)
    for column, (name, mean) in zip(features.T, dataset.means.items(), strict=True):
        known = rng.permutation(dataset.rows)[dataset.missing.get(name, 0) :]
        if name in dataset.codes:
            column[known] = np.floor(mean) + (np.arange(len(known)) < round(mean % 1 * len(known)))
        else:
            values = rng.standard_normal(len(known)) + 2 * labels[known]
            column[known] = (mean * (1 + 0.1 * (values - values.mean()))).round(8)
    if dataset.name == "Titanic":  # every port occurs, at the same mean
        features[np.flatnonzero(features[:, -1] == 1)[:20], -1] = [0, 2] * 10
    return features, labels


def shrunk(dataset):
    """Return a data set of the same form with a few rows, and its features and labels."""
    small = dataclasses.replace(dataset, rows=60, positives=25, missing=dict.fromkeys(dataset.missing, 2))
    features, labels = make_up(small)
    means = dict(zip(small.means, np.nanmean(features, axis=0), strict=True))
    return dataclasses.replace(small, means=means), features, labels


def cells(dataset, features, labels):
    """Return the rows as lists of text."""
    columns = dict(zip(dataset.means, features.T, strict=True)) | {dataset.label: labels}

    def spell(name, row):
        if name not in columns:
            return "unused"
        value = float(columns[name][row])
        if np.isnan(value):
            return ""
        if name in dataset.codes:
            return next(word for word, code in dataset.codes[name].items() if code == value).title()
        return f"{value:.0f}" if value.is_integer() else repr(value)

    return [[spell(name, row) for name in dataset.columns] for row in range(len(labels))]


def delimited(rows, delimiter=",", end="\n"):
    return "".join(delimiter.join(row) + end for row in rows)


def rice_arff(rows):
    attributes = "".join(f"@ATTRIBUTE {name.title()}\tReal\n" for name in RICE.means)
    head = f"% a comment\n\n@RELATION Rice\n{attributes}@ATTRIBUTE Class {{Cammeo, Osmancik}}\n\n@DATA\n"
    return head + delimited(rows)
