"""The plots along an axis show the result's own numbers."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from support import allow, run

from gemseo_mlmc import Level, post

TIMES = np.array([0.0, 1, 3])


@allow(".* Some of its curves end early")
def test_curves_are_drawn_against_their_axis():
    def model(x):
        values = x[:, :1] + TIMES * x[:, 1:]
        return np.where((TIMES < 2) | (x[:, :1] < 0.6), values, np.nan)

    labels = {"axes": {"y": {"time": TIMES}}, "units": {"y": "$", "time": "s"}}
    result = run([Level(model, 1)], algo_name="MC", budget=40, **labels)
    top, strip = post.plot_curve(result, quantiles=[0.5], save=False).axes
    assert (top.get_ylabel(), strip.get_xlabel()) == (r"y (\$)", "time (s)")
    for line, name in zip(
        [*top.lines, *strip.lines], ["mean", "median", "reach_probability"], strict=True
    ):
        assert np.array_equal(
            line.get_data(), [TIMES, result.estimate(name)["y"].value]
        )
    first, second = post.plot_indices(result, save=False).axes[0].lines
    assert first.get_label().startswith("b: ")
    assert second.get_ydata()[:2] == pytest.approx([1, 0.5], abs=0.05)
    with pytest.raises(ValueError, match="is a number"):
        post.plot_curve(result.derive(z=lambda y: y["y"][:, 0]), save=False)
    plt.close("all")
