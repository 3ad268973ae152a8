import pytest

pytest.importorskip("pyro")


@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore:Estimated shape parameter of Pareto", "ignore:.*not mixed"
)  # the run is short
def test_leaving_one_out_prefers_the_model_that_allows_outliers():
    from examples import pyro_loo

    scores = pyro_loo.main(steps=80)
    assert scores["Student"] > scores["normal"] + 10
