import matplotlib.pyplot as plt
import numpy as np
import pytest
from support import create_levels, run

from gemseo_mlmc import Level, compare_allocations, post

NAME = "<b>$\\coarse$</b>"


@pytest.fixture(scope="module", params=[("MLMC-MLCV", 100), ("Auto", 20)])
def result(request):
    """The result of a sample, then one that is read off an emulator."""
    first, *others = create_levels(lambda f: lambda x: f(x)[:, None] * [1, 2, 3])
    algo_name, budget = request.param
    levels = [Level(first.model, first.cost, name=NAME), *others]
    return run(levels, algo_name=algo_name, budget=budget)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize("name", sorted(set(post.__all__) - {"plot_comparison"}))
def test_plot_is_saved_and_labelled(result, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    arguments = [{"y": 2.7}] * (name == "plot_tail")
    panel = getattr(post, name)(result, *arguments).axes[0]
    assert [path.name for path in tmp_path.iterdir()] == [f"{name[5:]}.png"]
    assert panel.get_xlabel() or name == "plot_correlation"


def test_plots_show_the_numbers(result):
    bars = post.plot_allocation(result, save=False).axes[0].patches
    assert [bar.get_width() for bar in bars] == result.n_evaluations.tolist()
    line = post.plot_field(result, save=False).axes[0].lines[0]
    assert line.get_ydata().tolist() == result.compute_mean()["y"].tolist()
    line = post.plot_distribution(result, ("y", 1), save=False).axes[0].lines[0]
    assert np.interp([2, 3, 4], *line.get_data()) == pytest.approx(
        [0.25, 0.5, 0.75], abs=0.06
    )
    plans = compare_allocations([[1, 0.9], [0.9, 1]], [0.1, 1], 100)
    assert post.plot_comparison(plans, save=False).axes[0].patches[
        0
    ].get_width() == pytest.approx(0.1)


def test_nothing_to_plot():
    with pytest.raises(ValueError, match="no surrogate"):
        post.plot_surrogates(run(algo_name="MLMC", budget=400))


def test_names_stay_text_in_html(result):
    assert "&lt;b&gt;" in result._repr_html_()
    assert "<b>" not in result._repr_html_()
    assert NAME in str(result)
