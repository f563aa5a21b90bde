"""Whether the intervals hold when an input is known from 10, 30 or 300 measurements.

``laws`` and ``foreign_laws`` judge the drawn laws alone, which is what a study of the model
y = x gives once its runs leave no error. ``studies`` makes whole studies. The measurements
are made up.
"""

from harness import np, over_seeds, run_sections

from scipy import stats
from scipy.optimize import brentq

from gemseo_mlmc import Level, Measured, create_uncertain_space, estimate_statistics
from gemseo_mlmc.inputs._tabulated import MeasuredLaw

COUNTS = 10, 30, 300


class Humps:
    """A mixture of two normal laws."""

    def __init__(self, share, first, second):
        self.share, self.laws = share, (stats.norm(*first), stats.norm(*second))

    def mix(self, name, *arguments):
        first, second = (getattr(law, name)(*arguments) for law in self.laws)
        return self.share * first + (1 - self.share) * second

    def mean(self):
        return self.mix("mean")

    def ppf(self, level):
        return brentq(lambda x: self.mix("cdf", x) - level, -1e3, 1e3)

    def rvs(self, size, random_state):
        first, second = (law.rvs(size, random_state) for law in self.laws)
        return np.where(random_state.random(size) < self.share, first, second)


LAWS = {
    "normal": stats.norm(200, 15),
    "lognormal": stats.lognorm(0.4, scale=50),
    "Weibull": stats.weibull_min(2, scale=8),
    "two humps": Humps(0.6, (10, 1), (16, 1.5)),
}
FOREIGN_LAWS = {
    "centred normal": stats.norm(),
    "wide lognormal": stats.lognorm(0.8),
    "steep Weibull": stats.weibull_min(12, scale=400),
    "small hump": Humps(0.8, (10, 1), (15, 1)),
    "uniform": stats.uniform(4, 2),
    "Student": stats.t(4, 100, 5),
    "shifted exponential": stats.expon(20, 3),
    "Frechet": stats.invweibull(5),
}


def _measure(law, count, seed):
    """Return measurements, and the width of Student's interval for their mean."""
    values = law.rvs(size=count, random_state=np.random.default_rng([seed, count]))
    return values, 2 * stats.t.ppf(0.975, count - 1) * stats.sem(values)


def _judge_draws(law, count, seed):
    values, width = _measure(law, count, seed)
    fitted = MeasuredLaw.fit("x", values)
    levels, nodes = fitted.levels, fitted.quantiles
    draws = [fitted.compute_moments()[0]] + [
        [np.interp(level, row, nodes) for row in levels] for level in (0.9, 0.999)
    ]
    lows, highs = np.quantile(draws, [0.025, 0.975], axis=1)
    exact = np.array([law.mean(), law.ppf(0.9), law.ppf(0.999)])
    return *((lows <= exact) & (exact <= highs)), (highs[0] - lows[0]) / width


def _judge_study(law, count, seed):
    values, width = _measure(law, count, seed)
    space = create_uncertain_space({"x": Measured(values), "z": 2.0})
    result = estimate_statistics(
        [Level(lambda x: x[:, 0] * x[:, 1], 1)], space, budget=10, seed=seed
    )
    estimates = [result.estimate("mean")] + [
        result.estimate("quantile", prob=level) for level in (0.9, 0.999)
    ]
    intervals = [one["y"].compute_confidence_interval(0.95) for one in estimates]
    lows, highs = np.array(intervals)[..., 0].T / 2
    exact = np.array([law.mean(), law.ppf(0.9), law.ppf(0.999)])
    return *((lows <= exact) & (exact <= highs)), (highs[0] - lows[0]) / width


def _record(judge, named_laws, n_seeds):
    print(f"{'coverage of':25}  mean   90%  99.9%  mean's width over Student's")
    tables = []
    for name, law in named_laws.items():
        for count in COUNTS:
            table = over_seeds(lambda k, x=law, n=count: judge(x, n, k), n_seeds)
            tables.append(table)
            _print_row(f"{name:20} {count:4}", table)
    _print_row("pooled", np.vstack(tables))


def _print_row(label, table):
    mean, quantile, tail, ratio = table.mean(0)
    print(
        f"{label:25} {mean:5.1%} {quantile:5.1%} {tail:5.1%}  {ratio:.2f}", flush=True
    )


def laws():
    _record(_judge_draws, LAWS, 400)


def foreign_laws():
    _record(_judge_draws, FOREIGN_LAWS, 200)


def studies():
    _record(_judge_study, LAWS, 20)


if __name__ == "__main__":
    run_sections(laws, foreign_laws, studies)
