"""GEMSEO's regressors, trained fold by fold on the runs that they then control."""

from functools import partial

import numpy as np
import pytest
from support import create_space

from gemseo_mlmc.estimation._chain import ChainRule
from gemseo_mlmc.estimation._estimator import N_AUXILIARY_NETS, Estimator
from gemseo_mlmc.estimation._groups import (
    Column,
    Group,
    compute_q2,
    level_key,
    surrogate_key,
)
from gemseo_mlmc.estimation._integrands import Identity
from gemseo_mlmc.inputs._space import InputSpace
from gemseo_mlmc.inputs._streams import RandomStream
from gemseo_mlmc.regressors._columns import Auxiliary
from gemseo_mlmc.regressors._cross_fitted_regressors import RegressorFold
from gemseo_mlmc.regressors._cross_fitting import CrossFittedSurrogates
from gemseo_mlmc.regressors._predictors import Polynomial, Trainer, list_surrogates

SPACE = InputSpace(create_space())
STREAM = RandomStream("test", SPACE)
KEYS = [surrogate_key(0), surrogate_key(2)]


def compute(level, x, width=1):
    t = np.arange(1, width + 1) / width
    cheap = np.outer(np.sin(5 * x[:, 0]), t) + np.outer(x[:, 1], 1 - t)
    return 2 * cheap + np.outer(x[:, 1], t) if level else cheap


def create_groups(sizes=(80, 16), width=1):
    groups = []
    for levels, size in zip([(0,), (0, 2)], sizes):
        x = STREAM.get_rows(size).values
        columns = {level_key(k): Column(compute(k, x, width)) for k in levels}
        groups.append(Group(x, columns, np.arange(size), STREAM.name))
    return groups


def fit(surrogates, groups, others=None):
    trainers = [Trainer(one, SPACE) for one in list_surrogates(surrogates)]
    create_fold = partial(RegressorFold, trainers)
    fitted = CrossFittedSurrogates(create_fold, STREAM, others or {})
    fitted.train(groups)
    return fitted


def predict(fitted, size=16):
    return fitted.predict(STREAM, size, KEYS)[KEYS[1]].get_head(size)


@pytest.mark.parametrize("width", [1, 30])
def test_a_fold_has_no_part_in_its_own_predictions(width):
    groups, candidates = create_groups(width=width), ["RBFRegressor", "LinearRegressor"]
    before = predict(fit(candidates, groups))
    for group in groups:
        for column in group.columns.values():
            column.scores[1::4] += np.random.default_rng(0).random((1, width))
    is_same = (predict(fit(candidates, groups)) == before).all(1)
    assert np.flatnonzero(is_same).tolist() == [1, 5, 9, 13]


@pytest.mark.parametrize("width", [1, 30])
def test_the_estimate_is_right_and_sharp(width):
    groups = create_groups(width=width)
    fitted = fit("TPSRegressor", groups)
    for count, group in enumerate(groups, 1):
        group.columns.update(fitted.predict(STREAM, group.size, KEYS[:count]))
    free = RandomStream("free", SPACE, N_AUXILIARY_NETS)
    auxiliary = Auxiliary(fitted, free, groups, width)
    estimator = Estimator(groups, 2, ChainRule(), fitted.moments, auxiliary)
    mean = estimator.apply(Identity(np.array([width - 1])))
    error = mean.assess().variance ** 0.5
    assert fitted.sizes == {0: 80, 2: 16}
    # Plain sampling of the reference would give 0.35.
    assert error < 0.35 / 4
    assert abs(mean.value - (0.4 * (1 - np.cos(5)) + 0.5)) < 4 * error


def test_the_best_candidate_is_taken_and_levels_can_come_in_turn():
    groups = create_groups()
    candidates = ["RegressorChain", "LinearRegressor", "SparsePCERegressor"]
    fitted = fit(candidates, groups[:1])
    fitted.train(groups)
    assert [type(fold.links[0][1]) for fold in fitted._folds] == [Polynomial] * 4
    assert (predict(fitted) == predict(fit(candidates, groups))).all()


def test_other_runs_train_every_fold_and_points_are_bounded():
    groups, points = create_groups((2000, 3)), RandomStream("old", SPACE).get_rows(2000)
    fitted = fit("RBFRegressor", groups, {2: (points, compute(2, points.values))})
    truth = compute(2, STREAM.get_rows(200).values)
    assert compute_q2(truth, predict(fitted, 200)) > 0.999
    links = [link for fold in fitted._folds for link in fold.links.values()]
    assert max(len(link[1].regressor.learning_set) for link in links) <= 303


def test_a_regressor_that_fails_is_reported():
    fitted = fit("RegressorChain", create_groups())
    assert np.isfinite(predict(fitted)).all()
    assert "RegressorChain raised" in fitted.warnings[0]


@pytest.mark.parametrize("surrogates", [[], "Taylor", [3], "Kriging"])
def test_what_is_no_regressor_is_refused(surrogates):
    with pytest.raises((TypeError, ValueError), match="surrogate"):
        fit(surrogates, create_groups())
