"""Our Gaussian process beside scikit-learn's and OpenTURNS', on the same runs.

All three have a constant trend and a length scale for each input, and get inputs and
outputs of unit variance; the two peers have Matern's 5/2 kernel. The runs are a Latin
hypercube of a published reference. Over 2,000 other points: the RMS error over the
output's deviation, and the share within 1.96 predicted deviations. The time is that of
the fit and of these predictions. Each figure is a median over seeds, but the coverage,
which is a mean.
"""

from harness import OPTIONS, run_sections

import time
import warnings

import numpy as np
import openturns as ot
from gemseo.datasets.io_dataset import IODataset
from scipy.stats import gmean, qmc
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern

from gemseo_mlmc import KrigingRegressor
from problems.published import (
    borehole,
    branin,
    hartmann3,
    park,
    short_column,
    twenty_inputs,
)

PROBLEMS = (branin, hartmann3, park, short_column, borehole, twenty_inputs)
N_SEEDS = 5
warnings.simplefilter("ignore", ConvergenceWarning)
ot.Log.Show(ot.Log.NONE)


def ours(x, y, new):
    data = IODataset()
    data.add_input_variable("x", x)
    data.add_output_variable("y", y[:, None])
    regressor = KrigingRegressor(data)
    regressor.learn()
    return regressor.predict(new)[:, 0], regressor.predict_std(new)[:, 0]


def standardized(peer):
    def predict(x, y, new):
        x, new = ((points - x.mean(0)) / x.std(0) for points in (x, new))
        means, deviations = peer(x, (y - y.mean()) / y.std(), new)
        return y.mean() + y.std() * means, y.std() * deviations

    return predict


@standardized
def scikit_learn(x, y, new):
    scales = np.full(x.shape[1], x.shape[1] ** 0.5)
    kernel = ConstantKernel(1, (1e-2, 1e6)) * Matern(scales, (3e-2, 3e3), nu=2.5)
    process = GaussianProcessRegressor(kernel, n_restarts_optimizer=2, random_state=0)
    return process.fit(x, y).predict(new, return_std=True)


@standardized
def openturns(x, y, new):
    size = x.shape[1]
    kernel = ot.MaternModel([size**0.5] * size, [1.0], 2.5)
    trend = ot.ConstantBasisFactory(size).build()
    algorithm = ot.KrigingAlgorithm(x, y[:, None], kernel, trend)
    algorithm.setOptimizationBounds(ot.Interval([3e-2] * size, [3e2] * size))
    algorithm.run()
    result = algorithm.getResult()
    variances = np.ravel(result.getConditionalMarginalVariance(ot.Sample(new)))
    return np.ravel(result.getMetaModel()(new)), np.sqrt(variances.clip(0))


PEERS = {"ours": ours, "scikit-learn": scikit_learn, "OpenTURNS": openturns}


def judge(problem, size, seed):
    """Return the error, the coverage and the time of each process."""
    space = problem.uncertain_space
    designs = (qmc.LatinHypercube(space.dimension, seed=2 * seed + k) for k in (0, 1))
    x, new = (
        space.untransform_vect(design.random(n))
        for design, n in zip(designs, (size, 2000))
    )
    y, exact = map(problem.levels[-1].model, (x, new))
    rows = []
    for predict in PEERS.values():
        start = time.process_time()
        means, deviations = predict(x, y, new)
        seconds, errors = time.process_time() - start, means - exact
        coverage = np.mean(np.abs(errors) <= 1.96 * deviations)
        rows.append([np.sqrt(np.mean(errors**2)) / exact.std(), coverage, seconds])
    return rows


def show(label, figures):
    cells = (f"{e:8.2g} {c:4.0%} {t:5.2f} s" for e, c, t in figures)
    print(f"{label:20}", *cells, sep="  ", flush=True)


def side_by_side():
    print(" " * 20, *(f"{name:>21}" for name in PEERS), sep="  ")
    seeds = range(OPTIONS.first_seed, OPTIONS.first_seed + (OPTIONS.seeds or N_SEEDS))
    for size in (20, 50):
        table = []
        for create in PROBLEMS:
            scores = np.array([judge(create(), size, seed) for seed in seeds])
            figures = np.median(scores, axis=0)
            figures[:, 1] = scores[..., 1].mean(0)
            table.append(figures)
            show(f"{create.__name__}, {size}", figures)
        overall = gmean(table)
        overall[:, 1] = np.mean(table, axis=0)[:, 1]
        show(f"overall, {size}", overall)


if __name__ == "__main__":
    run_sections(side_by_side)
