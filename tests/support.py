"""Models with exact statistics, and the check of an estimate against them."""

from functools import partial

import numpy as np
import pytest
from gemseo.core.discipline import Discipline
from gemseo_api import create_regression_model

from gemseo_mlmc import Level, estimate_statistics
from gemseo_mlmc._gemseo import IODataset, ParameterSpace, add_random_variable
from gemseo_mlmc.algos._auto import Auto
from gemseo_mlmc.samplers.auto._sample import ChainSampler

ALGORITHMS = [
    *("Auto", "MC", "CV", "MLMC", "MLCV", "MLMC-CV", "MLMC-CV[0]", "MLMC-MLCV"),
    *("MLMC-MLCV[0]", "MFMC", "W-RDiff", "ACV-IS", "ACV-MF", "ACV-KL", "MLBLUE"),
    "MLBLUE-MLCV",
]
SAMPLED = 700
"""A budget at which Auto samples."""

MEAN = 1.5
VARIANCE = 1 / 12 + 4 / 12
"""The moments of the last of `create_levels`, on `create_space`."""


def allow(message):
    """Return the mark of a test that may meet one of our warnings, beside its subject."""
    return pytest.mark.filterwarnings(f"ignore:{message}:gemseo_mlmc.MultilevelWarning")


few_runs = allow("The runs are too few to trust")
exact_fit = allow("The surrogates and the cheaper levels explain")
one_value = allow("The outputs took one value")
skipped_points = allow("Some runs failed")
peaked_step = allow("Two levels differ mostly")
missed_target = allow("The target rmse")
crashes = allow(".* Runs of the reference fail")
thin_tail = allow(
    ".* The (runs are too few to bound|runs all fell on one side|probability rests on)"
)


def create_space(names=("a", "b"), law="OTUniformDistribution", **parameters):
    space = ParameterSpace()
    for name in names:
        add_random_variable(space, name, law, **parameters)
    return space


def kink(h, x):
    """|2a - 1| is uniform, so with h = 0 this is the sum of two uniform variables."""
    return np.abs(2 * x[:, 0] - 1 + h) + (2 - h) * x[:, 1] + h * np.sin(9 * x[:, 1])


def create_levels(wrap=lambda f: f):
    return [
        Level(wrap(partial(kink, h)), c) for h, c in ((0.2, 0.04), (0.05, 0.2), (0, 1))
    ]


def run(levels=None, space=None, *arguments, **settings):
    levels = create_levels() if levels is None else levels
    return estimate_statistics(levels, space or create_space(), *arguments, **settings)


class AutoSample(Auto):
    """Auto's sample from the first run: twenty times quicker, as it fits no emulator."""

    ALGO_NAME = "Auto"

    def _create_sampler(self, context):
        return ChainSampler(context)


def run_sample(levels=None, space=None, **settings):
    return AutoSample().execute(
        levels or create_levels(), space or create_space(), **settings
    )


def sample(levels=None, space=None, algo_name="Auto", **settings):
    """Return what `run` does, but leave out the chosen runs of a large study by Auto."""
    if algo_name != "Auto" or settings["budget"] <= 200:
        return run(levels, space, algo_name=algo_name, **settings)
    return run_sample(levels, space, **settings)


def assert_near(estimate, exact, largest_error=np.inf):
    """Check that a 99.99% interval holds the exact value, and is not vacuous."""
    lower, upper = estimate.compute_confidence_interval(0.9999)
    slack = 1e-12 * np.abs(exact)
    assert np.all((lower <= exact + slack) & (exact - slack <= upper)), (
        estimate,
        exact,
    )

    assert np.all(estimate.standard_error <= largest_error)


def assert_same(first, second):
    assert first.n_evaluations.tolist() == second.n_evaluations.tolist()
    for name in ("mean", "variance"):
        for one, other in zip(
            first.estimate(name).values(), second.estimate(name).values()
        ):
            assert one.value.tolist() == other.value.tolist()
            assert one.standard_error.tolist() == other.standard_error.tolist()


def train(name, space, inputs, outputs, **settings):
    data = IODataset()
    data.add_input_group(inputs, list(space))
    data.add_output_group(outputs.reshape(len(inputs), -1), ["y"])
    data.misc["input_space"] = space
    model = create_regression_model(name, data, **settings)
    model.learn()
    return model


class Counter:
    """A function that counts the points it is given."""

    def __init__(self, function):
        self.function = function
        self.count = 0

    def __call__(self, x):
        self.count += len(x)
        return self.function(x)


class Formula(Discipline):
    """A discipline made of a function of keywords, which returns a dictionary."""

    def __init__(self, function, defaults, outputs=("y",), name="formula"):
        super().__init__(name)
        self.function = function
        self.count = 0
        self.io.input_grammar.update_from_names(list(defaults))
        self.io.output_grammar.update_from_names(list(outputs))
        self.io.input_grammar.defaults = {
            k: np.array(v, float, ndmin=1) for k, v in defaults.items()
        }

    def _run(self, input_data):
        self.count += 1
        return self.function(**{k: input_data[k] for k in self.io.input_grammar})
