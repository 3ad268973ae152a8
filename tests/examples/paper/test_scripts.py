import dataclasses
import runpy
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

from examples.paper import laplace, linear, logistic, networks, quadratic

HERE = Path(__file__).parent


@pytest.fixture(scope="module")
def quick(tmp_path_factory, data_dir):
    """Run a script once in quick mode, and return the folder and the saved results."""
    out = tmp_path_factory.mktemp("results")

    def run(script):
        saved = out / f"{script.EXPERIMENT.name}-quick.npz"
        if not saved.exists():
            data = ["--data-dir", str(data_dir)] if script.EXPERIMENT.needs_data else []
            script.EXPERIMENT.main(["--quick", "--out", str(out), *data])
        with np.load(saved) as archive:
            return out, dict(archive)

    return run


@pytest.mark.parametrize(
    ("script", "figures"),
    [
        (linear, 1),
        pytest.param(logistic, 1, marks=pytest.mark.slow),
        pytest.param(laplace, 3, marks=pytest.mark.slow),
        pytest.param(networks, 1, marks=pytest.mark.slow),
        pytest.param(quadratic, 2, marks=pytest.mark.slow),
    ],
    ids=["linear", "logistic", "laplace", "networks", "quadratic"],
)
def test_a_quick_run_writes_tables_and_figures(script, figures, quick):
    out, results = quick(script)
    name = results.pop("experiment")
    text = (out / f"{name}-quick.md").read_text(encoding="utf-8")
    assert "paper" in text and "nan" not in text
    assert all(np.isfinite(values).all() for values in results.values())
    assert len(list(out.glob(f"{name}-quick-*.png"))) == figures
    assert not (out / f"{name}.npz").exists()
    assert text == "\n\n".join(script.tables(results)) + "\n"


def test_the_rotation_is_ahead_at_step_50(quick):
    _, results = quick(linear)
    psgld, pnsgld = results["distances"][1, results["recorded"].tolist().index(50)]
    assert (pnsgld < psgld).all()


@pytest.mark.slow
def test_the_classifiers_learn(quick):
    curves = quick(logistic)[1]["test curve"].mean(-1)  # [setting, step, method]
    assert (curves[:, -1] > curves[:, 0]).all()
    for name in networks.PAPER:
        losses = quick(networks)[1][f"{name} curves"][1]  # [step, method, repetition]
        assert (losses[-1] < losses[0]).all()


def test_stars_follow_holms_adjustment_over_all_the_settings():
    wobble = np.tile([-1.0, 1.0], 10)
    gains = np.zeros((3, 5, 1))
    gains[0, 1] = 0.6  # alone, p = 0.017
    gains[1, 1] = 1.0  # alone, p = 0.0003
    early = gains + wobble * (np.arange(5) > 0)[:, None]
    starred = [[cell.endswith("*") for cell in row] for row in logistic.starred_gains(early)]
    assert np.argwhere(starred).tolist() == [[1, 0]]


@pytest.mark.slow
def test_a_seed_fixes_the_results(quick):
    _, first = quick(laplace)
    again = laplace.run(laplace.Options(quick=True, seed=0))
    other = laplace.run(laplace.Options(quick=True, seed=1))
    np.testing.assert_array_equal(first["to_constrained"], again["to_constrained"])
    assert not np.array_equal(first["to_constrained"], other["to_constrained"])


def test_results_saved_in_format_1_are_redrawn_by_the_command(tmp_path, monkeypatch):
    shutil.copy(HERE / "linear-format-1.npz", tmp_path / "linear-quick.npz")
    monkeypatch.setattr(sys, "argv", ["linear", "--quick", "--redraw", "--out", str(tmp_path)])
    monkeypatch.delitem(sys.modules, "examples.paper.linear")  # runpy warns of a module that is imported
    runpy.run_module("examples.paper.linear", run_name="__main__")
    with np.load(tmp_path / "linear-quick.npz") as saved:
        psgld = saved["distances"][1, saved["recorded"] == 50, 0].mean()
    assert f"| step 50, PSGLD | 0.1367 | {psgld:.4f} ±" in (tmp_path / "linear-quick.md").read_text("utf-8")
    assert (tmp_path / "linear-quick.npz").read_bytes() == (HERE / "linear-format-1.npz").read_bytes()


@pytest.mark.parametrize(
    ("save", "cause"),
    [
        (lambda path: None, "No such file"),
        (lambda path: path.write_bytes((HERE / "linear-format-1.npz").read_bytes()[:-50]), "cut short"),
        (lambda path: np.savez(path, experiment="laplace"), "does not hold the results of linear"),
        (lambda path: np.savez(path, experiment="linear", format_version=2), "later release"),
    ],
)
def test_redrawing_from_a_bad_file_names_the_cause(save, cause, tmp_path, capsys):
    save(tmp_path / "linear.npz")
    with pytest.raises(SystemExit):
        linear.EXPERIMENT.main(["--redraw", "--out", str(tmp_path)])
    assert cause in capsys.readouterr().err


@pytest.mark.parametrize(("option", "value"), [("--seed", "-1"), ("--out", __file__)])
def test_a_bad_option_is_refused_before_the_run(option, value, capsys):
    with pytest.raises(SystemExit):
        dataclasses.replace(linear.EXPERIMENT, run=pytest.fail).main([option, value])
    assert f"error: {option}" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("script", "file"), [(logistic, "pima.csv"), (networks, "Rice_Cammeo_Osmancik.arff")]
)
def test_with_no_network_a_script_says_which_file_to_put_where(script, file, tmp_path):
    with pytest.raises(SystemExit) as raised:
        script.EXPERIMENT.main(["--out", str(tmp_path)])
    assert str(tmp_path / "cache" / "torch_pnsgld" / file) in raised.value.code
