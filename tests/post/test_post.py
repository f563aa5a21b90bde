import matplotlib.pyplot as plt
import numpy as np
import pytest
from support import create_levels, kink, run

from gemseo_mlmc import Level, compare_allocations, post

NAME = "<b>$\\coarse$</b>"


@pytest.fixture(scope="module", params=["MLMC-MLCV", "Auto"])
def result(request):
    """The result of a sample, then one that is read off an emulator."""
    first, middle, last = create_levels(lambda f: lambda x: f(x)[:, None] * [1, 2, 3])
    if request.param == "Auto":
        return run([Level(middle.model, middle.cost, name=NAME), last], budget=20)
    levels = [Level(first.model, first.cost, name=NAME), middle, last]
    return run(levels, algo_name=request.param, budget=100)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


EMULATOR_PLOTS = {"plot_indices", "plot_tail"}
"""These plots fit an emulator to the runs, so a sample for them is kept small."""


@pytest.mark.parametrize(
    "name", sorted(set(post.__all__) - {"plot_comparison", "plot_measurements"})
)
def test_plot_is_saved_and_labelled(result, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if name in EMULATOR_PLOTS and result.algo_name != "Auto":
        level = Level(lambda x: kink(0, x)[:, None] * [1, 2, 3], 1)
        result = run([level], algo_name="MC", budget=40)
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


@pytest.mark.parametrize(
    "settings",
    [
        {"budget": 12},
        {"budget": 40, "algo_name": "MC"},
        {"budget": 40, "algo_name": "MC", "statistic": "median"},
    ],
)
def test_history_of_a_long_vector_is_that_of_the_component_it_names(settings):
    levels = [Level(lambda x: 100.0 * np.arange(50) + x[:, :1], 1)]
    figure = post.plot_convergence(run(levels, **settings), save=False)
    (panel,) = figure.axes
    assert panel.get_ylabel().endswith(" of y[0]")
    assert panel.lines[0].get_ydata() == pytest.approx(0.5, abs=0.5)
    plt.close(figure)


def test_history_names_the_output_that_it_draws_among_several_limits():
    levels = [Level(lambda x: {"u": x, "v": x[:, 0]}, 1)]
    result = run(
        levels,
        algo_name="MC",
        budget=300,
        statistic="joint_probability",
        statistic_arguments={"thresh": {"v": 0.1, "u": 0.5}},
    )
    figure = post.plot_convergence(result, save=False)
    (panel,) = figure.axes
    assert panel.get_ylabel() == "Joint probability of u >= 0.5 everywhere"
    assert panel.lines[0].get_ydata()[-1] == pytest.approx(0.25, abs=0.1)
    plt.close(figure)
