"""Calibration against long samplers on the costly models.

``accuracy`` compares posterior moments, and ``coverage`` counts the true inputs that 90%
intervals hold, over data sets drawn from the prior. ``references`` writes the long samplers'
moments again; it is run only if it is named. ``peers/vbmc.py`` measures PyVBMC.
"""

from harness import OPTIONS, np, run_sections

import json
import sys

from problems.inverse import INVERSE
from records import FIGURES, FILTERS, collect, select
from scipy.special import ndtr

from gemseo_mlmc import calibrate
from gemseo_mlmc.calibration._likelihood import SCALE_PRIOR

PATH = FIGURES / "exact_posteriors.json"
N_CHAINS, N_STEPS = 200, 4000


def compute_log_posterior(inverse, normals):
    """Return the log-density of the normal scores of the inputs, and of any unknown noise."""
    d = len(inverse.laws)
    x = inverse.problem.from_unit(ndtr(normals[:, :d].clip(-7, 7)))
    residuals = inverse.name(inverse.solve(x, True) - inverse.data).values()
    logs = -(normals**2).sum(1) / 2
    for k, (own, data) in enumerate(
        zip(residuals, inverse.name(inverse.data).values())
    ):
        noise = inverse.noise or SCALE_PRIOR[0] * data.std() * np.exp(
            SCALE_PRIOR[1] * normals[:, d + k]
        )
        logs -= (own**2).sum(1) / noise**2 / 2 + len(data) * np.log(noise)
    return logs


def references():
    """Run differential evolution Metropolis (ter Braak, 2006), which shares no code with ours."""
    figures = json.loads(PATH.read_text()) if PATH.exists() else {}
    for name in select(INVERSE):
        inverse, generator = INVERSE[name], np.random.default_rng(0)
        d = len(inverse.laws)
        size = d + 2 * (inverse.noise is None)
        points = generator.standard_normal((100_000, size))
        logs = compute_log_posterior(inverse, points)
        rows = np.argsort(-logs)[: 2 * N_CHAINS]
        points, logs = points[rows].reshape(2, N_CHAINS, -1), logs[rows].reshape(2, -1)
        kept = []
        for step in range(N_STEPS):
            own, other = step % 2, 1 - step % 2
            first, second = points[other][
                generator.integers(N_CHAINS, size=(2, N_CHAINS))
            ]
            scales = generator.choice(
                [1, 1.7 / size**0.5, 0.4 / size**0.5], (N_CHAINS, 1)
            )
            trials = points[own] + scales * (first - second)
            new = compute_log_posterior(inverse, trials)
            is_taken = new - logs[own] > np.log(generator.random(N_CHAINS))
            points[own, is_taken], logs[own, is_taken] = trials[is_taken], new[is_taken]
            if step < N_STEPS // 4 and step % 100 == 99:
                # Chains that are caught far below the others start again, before any counts.
                is_lost = logs < np.quantile(logs, 0.9) - 2 * size - 2
                rows = generator.integers((~is_lost).sum(), size=is_lost.sum())
                points[is_lost], logs[is_lost] = (
                    points[~is_lost][rows],
                    logs[~is_lost][rows],
                )
            elif step >= N_STEPS // 2:
                kept.append(inverse.problem.from_unit(ndtr(points[own, :, :d])))
        x = np.array(kept)
        deviations = x.std((0, 1))
        error = (x.mean(0).std(0) / N_CHAINS**0.5 / deviations).max()
        figures[name] = {
            "mean": x.mean((0, 1)).tolist(),
            "deviation": deviations.tolist(),
        }
        print(
            f"{name:11} {x.mean((0, 1))} +- {deviations}; error {error:.3f}", flush=True
        )
    PATH.write_text(json.dumps(figures, indent=1) + "\n")


def run(inverse, data, budget, seed):
    problem = inverse.problem
    return calibrate(
        problem.levels,
        problem.uncertain_space,
        inverse.name(data),
        inverse.noise,
        budget=budget,
        seed=seed,
    )


def compare(name, sample):
    """Return the worst error of a mean, in deviations, and the worst share of a deviation."""
    exact = json.loads(PATH.read_text())[name]
    shifts = (sample.mean(0) - exact["mean"]) / exact["deviation"]
    return np.abs(shifts).max(), np.abs(sample.std(0) / exact["deviation"] - 1).max()


def accuracy():
    for name in select(INVERSE):
        inverse = INVERSE[name]
        for budget in OPTIONS.budgets or [25 if len(inverse.laws) <= 4 else 80]:

            def job(seed, name=name, inverse=inverse, budget=budget):
                fit = run(inverse, inverse.data, budget, seed)
                mean, spread = compare(name, fit.samples.to_numpy())
                error = fit.error_budget["runs"]
                return {
                    "mean": mean,
                    "spread": spread,
                    "error": error,
                    "warnings": fit.warnings,
                }

            table = collect(f"posterior {name} {budget}", job, 3)
            errors = table[["mean", "spread"]]
            (mean, spread), worst = errors.median(), errors.max()
            print(
                f"{name:15} budget {budget:3}  means {mean:.2f} (worst {worst['mean']:.2f})  "
                f"deviations {spread:4.0%} (worst {worst['spread']:4.0%})  "
                f"within 0.15 and 15%: {(errors <= 0.15).all(axis=1).sum()}/{len(table)}  "
                f"reported {table.error.median():.2f}  "
                f"warned {table.warnings.map(bool).sum()}  {table.seconds.median():.1f} s",
                flush=True,
            )


def coverage():
    """The problems whose noise is known take turns."""
    names = [name for name in select(INVERSE) if INVERSE[name].noise]
    for budget in OPTIONS.budgets or [12, 25]:

        def job(seed, budget=budget):
            name, generator = names[seed % len(names)], np.random.default_rng([1, seed])
            inverse = INVERSE[name]
            x = inverse.problem.from_unit(generator.random((1, len(inverse.laws))))[0]
            fit = run(inverse, inverse.measure(x, generator), budget, seed)
            ranks, error = (fit.samples < x).mean().tolist(), fit.error_budget["runs"]
            return {
                "name": name,
                "ranks": ranks,
                "error": error,
                "warnings": fit.warnings,
            }

        table = collect(f"credible {len(names)} {budget}", job, 100)
        for name, own in [*table.groupby("name"), ("all", table)]:
            is_held = np.abs(np.hstack(own.ranks.tolist()) - 0.5) <= 0.45
            print(
                f"{name:15} budget {budget:3}  coverage {is_held.mean():.1%} of {len(is_held)} "
                f"inputs in {len(own)} data sets  warned {own.warnings.map(bool).mean():.0%}  "
                f"{own.seconds.mean():.1f} s",
                flush=True,
            )


if __name__ == "__main__":
    run_sections(
        accuracy,
        coverage,
        *[references] * ("references" in sys.argv),
        parents=[FILTERS],
    )
