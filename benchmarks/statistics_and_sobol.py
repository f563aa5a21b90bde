"""Coverage of every statistic, the open-ended hierarchy, and Sobol' indices."""

from functools import partial

from harness import estimate_statistics, judge, np, over_seeds, run_sections

from gemseo import configure
from gemseo.algos.parameter_space import ParameterSpace
from gemseo.uncertainty import create_sensitivity_analysis
from scipy.stats import lognorm, norm

from gemseo_mlmc import Level
from gemseo_mlmc.problems import create_ode_level, create_ode_problem


def skewed(h, x):
    """With h = 0: a log-normal variable, and a normal one that is independent of it."""
    a, b, c = x.T
    first = np.exp(0.3 * (0.6 * a + (0.8 + h) * b) + h * np.abs(c) / 2)
    return np.column_stack([first, c + h * a * b])


def coverage():
    space = ParameterSpace()
    for name in "abc":
        space.add_random_variable(name, "OTNormalDistribution")
    levels = [
        Level(partial(skewed, h), c) for h, c in ((0.2, 1 / 16), (0.05, 1 / 4), (0, 1))
    ]
    law = lognorm(0.3)
    mean, variance, skewness, kurtosis = law.stats("mvsk")
    cases = [
        ("mean", {}, mean),
        ("variance", {}, variance),
        ("standard_deviation", {}, law.std()),
        ("margin", {"std_factor": 3}, mean + 3 * law.std()),
        ("variation_coefficient", {}, law.std() / mean),
        ("moment", {"order": 3}, skewness * variance**1.5),
        ("moment", {"order": 4}, (kurtosis + 3) * variance**2),
        ("covariance", {"other": "a"}, 0.18 * mean),
        ("probability", {"thresh": {"y": float(law.isf(0.1))}}, 0.1),
        ("probability", {"thresh": {"y": float(law.isf(0.005))}}, 0.005),
        ("joint_probability", {"thresh": {"y": [1, -1]}}, 0.5 * norm.sf(-1)),
        ("median", {}, 1),
        ("quantile", {"prob": 0.95}, law.ppf(0.95)),
    ]
    print(f"{'':45}coverage, reported/observed error")
    tables = []
    for algo_name in ("MLMC", "MLMC-MLCV", "Auto"):

        def job(seed, algo_name=algo_name):
            result = estimate_statistics(
                levels, space, algo_name=algo_name, budget=400, seed=seed
            )
            return [
                judge(result.estimate(name, **extra)["y"], exact)
                for name, extra, exact in cases
            ]

        tables.append((algo_name, over_seeds(job, 50 if algo_name == "Auto" else 200)))
    for row, (name, extra, _) in enumerate(cases):
        cells = [
            f"{algo_name} {t[:, row, 2].mean():6.1%} "
            f"{np.linalg.norm(t[:, row, 1]) / np.linalg.norm(t[:, row, 0]):.2f}"
            for algo_name, t in tables
        ]
        print(f"{name + ' ' + str(extra or ''):60.60}", *cells, sep="   ")


def open_ended():
    limit = create_ode_problem(None)
    points = []
    for rmse in (0.02, 0.006, 0.002):

        def job(seed, rmse=rmse):
            result = estimate_statistics(
                create_ode_level,
                limit.uncertain_space,
                algo_name="MLMC",
                rmse=rmse,
                seed=seed,
            )
            rates = result.rates
            verdict = judge(result.estimate("mean")["y"], limit.mean)
            return (
                *verdict,
                result.cost,
                len(result.n_evaluations),
                rates.bias,
                rates.variance,
                rates.cost,
            )

        errors, _, covers, *others = over_seeds(job, 100).T
        cost, n_levels, *rates = np.mean(others, axis=1)
        points.append((cost, np.sqrt(np.mean(errors**2))))
        print(
            f"rmse {rmse}: observed/target {points[-1][1] / rmse:.2f}, "
            f"coverage {covers.mean():.0%}, "
            f"cost {cost:.3g}, {n_levels:.1f} levels, rates {np.round(rates, 2)}"
        )
    print(f"error against cost: exponent {np.polyfit(*np.log(points).T, 1)[0]:.2f}")


def sobol():
    configure(enable_progress_bar=False)
    problem, budget = create_ode_problem(6), 1000
    first = problem.first_indices
    exact = np.array([first["u0"], first["a"], 1 - first["u0"] - first["a"]])
    print(f"exact      {exact.round(4)}")
    for name in ("GEMSEO", "MLMC", "MLMC-MLCV"):

        def job(seed, name=name):
            if name == "GEMSEO":
                analysis = create_sensitivity_analysis("Sobol")
                finest = [problem.levels[-1].model]
                analysis.compute_samples(
                    finest,
                    problem.uncertain_space,
                    budget,
                    algo_settings={"seed": seed + 1},
                )
            else:
                analysis = create_sensitivity_analysis("MultilevelSobol")
                analysis.compute_samples(
                    problem.levels,
                    problem.uncertain_space,
                    budget,
                    algo_name=name,
                    seed=seed,
                )
            indices = analysis.compute_indices()
            bounds = analysis.get_intervals()["y"][0]
            covers = [bounds[k][0, 0] <= first[k] <= bounds[k][1, 0] for k in first]
            pair = indices.second["y"][0]["u0"]["a"][0, 0]
            return *(indices.first["y"][0][k][0] for k in first), pair, np.mean(covers)

        table = over_seeds(job, 100)
        errors = ((table[:, :3] - exact) ** 2).mean(0)
        print(
            f"{name:10} {table[:, :3].mean(0).round(4)}  mean squared errors {errors}  "
            f"coverage {table[:, 3].mean():.0%}"
        )


if __name__ == "__main__":
    run_sections(coverage, open_ended, sobol)
