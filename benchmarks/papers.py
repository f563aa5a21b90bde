"""The figures of three papers, made again; the pictures go to ``doc/papers/``."""

from functools import cache
from pathlib import Path

from harness import estimate_statistics, np, recall, run_sections

import matplotlib.pyplot as plt
from gemseo import compute_doe
from gemseo.datasets.io_dataset import IODataset
from gemseo.mlearning import create_regression_model
from gemseo.uncertainty import create_sensitivity_analysis
from PIL import Image

from gemseo_mlmc import plan_allocation
from gemseo_mlmc.problems import (
    create_heat_problem,
    create_monomial_problem,
    create_ode_level,
    create_ode_problem,
)

HEAT = create_heat_problem()
BUDGETS = np.array([100, 300, 1000, 3000, 10_000])
SIZES = np.array([800, 400, 200, 100])

# El Amri et al.: the levels that train surrogates, and sampling cost times variance.
# The latter is their Table 8, or its variance times the 1 - R^2 of section 4.3.
PUBLISHED = {
    "MC": ([], 11218),
    "CV, Taylor": ([], 11218 * (1 - 0.32)),
    "CV": ([3], 11218 * (1 - 0.64)),
    "MLMC": ([], 2797.65),
    "MLCV": ([0, 1, 2, 3], 11218 * (1 - 0.95)),
    "MLMC-CV[0]": ([0], 430.71),
    "MLMC-CV": ([0, 1, 2, 3], 43.62),
    "MLMC-MLCV[0]": ([0, 1], 41.01),
    "MLMC-MLCV": ([0, 1, 2, 3], 40.04),
}
SHARES = {
    "MLMC": (69.63, 28.13, 1.68, 0.56),
    "MLMC-CV[0]": (22.59, 71.69, 4.29, 1.42),
    "MLMC-CV": (71.00, 20.66, 5.69, 2.66),
    "MLMC-MLCV[0]": (72.84, 21.30, 4.42, 1.44),
    "MLMC-MLCV": (73.66, 20.97, 4.05, 1.32),
}
CHAOS_Q2 = {100: 0.35, 200: 0.84, 500: 0.95, 1000: 0.98}


def create_panels(n_rows, n_columns, **options):
    size = (max(4.4 * n_columns, 6.4), 3.2 * n_rows + 0.6)
    return plt.subplots(
        n_rows, n_columns, figsize=size, layout="constrained", **options
    )


def save(figure, name):
    path = Path(__file__).parents[1] / "doc" / "papers" / f"{name}.png"
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=90)
    # A palette makes the file a third of the size.
    Image.open(path).convert("RGB").quantize(128, Image.MAXCOVERAGE).save(path)


def rms(values, axis=0):
    return np.sqrt(np.mean(np.square(values), axis))


def count_points(n_runs):
    """Return the points of each term of MLMC; a level runs in its term and the next."""
    points = [0]
    for count in n_runs[::-1]:
        points.append(count - points[-1])
    return np.array(points[:0:-1])


@cache
def study_heat(label):
    """Return, by seed and budget: error, standard error, costs, and runs by level."""
    trained = np.isin(range(4), PUBLISHED[label][0]) * SIZES
    settings = {"surrogate_sizes": SIZES.tolist()} if trained.any() else {}
    if "Taylor" in label:
        settings = {"surrogate": "PiecewiseTaylor"}

    def job(seed):
        rows = []
        for index, budget in enumerate(BUDGETS):
            result = estimate_statistics(
                HEAT.levels,
                HEAT.uncertain_space,
                algo_name=label.split(",")[0],
                budget=budget + trained @ HEAT.costs,
                # Budgets that shared a seed would share their points, and their luck.
                seed=seed * len(BUDGETS) + index,
                **settings,
            )
            mean = result.estimate("mean")["y"]
            errors = mean.value[0] - HEAT.mean, mean.standard_error[0]
            costs = result.cost - result.surrogate_cost, result.cost
            rows.append([*errors, *costs, *(result.n_evaluations - trained)])
        return rows

    return recall(f"papers {label}", job, 8)


@cache
def study_chaos():
    """Return, by seed and size, an expansion's Q2 and the error of its mean."""
    space, model = HEAT.uncertain_space, HEAT.levels[-1].model
    tests = compute_doe(space, algo_name="OT_MONTE_CARLO", n_samples=10_000)
    truth = model.compute(tests)

    def job(seed):
        rows = []
        for size in CHAOS_Q2:
            x = compute_doe(
                space, algo_name="OT_OPT_LHS", n_samples=size, seed=seed + 2
            )
            data = IODataset()
            data.add_input_group(x, space.variable_names)
            data.add_output_variable("y", model.compute(x)[:, None])
            chaos = create_regression_model(
                "SparsePCERegressor", data, probability_space=space
            )
            chaos.learn()
            q2 = 1 - np.mean((chaos.predict(tests)[:, 0] - truth) ** 2) / truth.var()
            rows.append([q2, chaos.mean[0] - HEAT.mean])
        return rows

    return recall("papers chaos", job, 12)


def errors():
    """El Amri et al.'s Figures 1 to 3: the error of the mean against the cost."""
    print("sampling cost x squared error: paper, observed, and reported by budget")
    for label, (_, published) in PUBLISHED.items():
        error, bar, cost = study_heat(label).T[:3]
        works = cost * error**2
        noise = works.std() / works.size**0.5
        reported = " ".join(f"{x:7.1f}" for x in (cost * bar**2).mean(1))
        print(
            f"{label:13}{published:8.1f}{works.mean():9.1f} +-{noise:6.1f}  {reported}"
        )

    figures = [
        ["MC", "CV, Taylor", "CV"],
        ["MC", "MLMC", "MLCV", "MLMC-MLCV"],
        ["MLMC-CV[0]", "MLMC-CV", "MLMC-MLCV[0]", "MLMC-MLCV"],
    ]
    figure, rows = create_panels(3, 2, sharex=True, sharey="row")
    for number, (labels, panels) in enumerate(zip(figures, rows), 1):
        for label in labels:
            table, color = study_heat(label), f"C{list(PUBLISHED).index(label)}"
            levels, work = PUBLISHED[label]
            for counted, panel in enumerate(panels):
                costs = table[..., 2 + counted].mean(0)
                panel.loglog(costs, rms(table[..., 0]), "o", color=color, label=label)
                training = counted * (SIZES * HEAT.costs)[levels].sum()
                panel.loglog(BUDGETS + training, np.sqrt(work / BUDGETS), color=color)
        panels[0].set(title=f"Figure {number}a: training is free", ylabel="RMS error")
        panels[1].set(title=f"Figure {number}b: training is counted")
    for panel in rows[-1]:
        chaos = rms(study_chaos()[..., 1])
        panel.loglog(list(CHAOS_Q2), chaos, "kx", label="Chaos alone")
        panel.set_xlabel("Cost, in runs of the finest mesh")
    for panel in rows[:, 0]:
        panel.legend(fontsize="small", loc="lower left")
    figure.suptitle("Marks: observed here. Lines: from the paper's variances.")
    save(figure, "errors")


def allocation():
    """El Amri et al.'s Figure 4: where a sampling budget of 10,000 goes."""
    prices = HEAT.costs + np.append(0, HEAT.costs[:-1])
    figure, (left, right) = create_panels(1, 2)
    for index, (label, published) in enumerate(SHARES.items()):
        points = np.array([count_points(row) for row in study_heat(label)[:, -1, 4:]])
        shares = 100 * points.mean(0) * prices / (points.mean(0) @ prices)
        print(f"{label:13} shares {shares.round(1)}, paper {published}")
        x = np.arange(4) + 0.16 * (index - 2)
        left.bar(x, np.median(points, 0), 0.16, label=label, log=True)
        right.bar(x, shares, 0.16)
        left.plot(x, BUDGETS[-1] * np.array(published) / 100 / prices, "k_")
        marks = right.plot(x, published, "k_")
    left.set(title="Figure 4a", ylabel="Points (median)", ylim=(10, 1e6))
    right.set(title="Figure 4b", ylabel="Share of the sampling cost (%)")
    for panel in (left, right):
        panel.set_xticks(range(4), ["level 0", "1 - 0", "2 - 1", "3 - 2"])
    left.legend(fontsize="small")
    right.legend(marks, ["The paper's optimum (Table 8)"], fontsize="small")
    save(figure, "allocation")


def chaos():
    """El Amri et al.'s Table 9: an expansion of the finest level alone."""
    for (size, published), (q2, error) in zip(
        CHAOS_Q2.items(), study_chaos().transpose(1, 2, 0)
    ):
        print(
            f"{size:5} runs: Q2 {q2.mean():.3f} (deviation {q2.std(ddof=1):.3f}), "
            f"paper {published}; RMS error of the mean {rms(error):.2f}"
        )


def regions():
    """El Amri et al.'s Figure 5: when one cheap model pays."""
    w, r2 = np.meshgrid(*2 * [np.linspace(0.02, 0.98, 33)])

    def plan(w, r2):
        covariance = [[1, r2**0.5], [r2**0.5, 1]]
        return 1 / plan_allocation(covariance, [w, 1], 1e5, "MFMC").gain

    planned = np.vectorize(plan)(w, r2)
    published = (np.sqrt(1 - r2) + np.sqrt(w * r2)) ** 2
    pays = published < 1
    print(
        f"where MFMC pays: off the formula by {abs(planned - published)[pays].max():.1e}"
    )
    print(f"elsewhere: from {planned[~pays].min():.4f} to {planned[~pays].max():.4f}")

    figure, (left, right) = create_panels(1, 2, sharey=True)
    steps, x = [0, 0.2, 0.4, 0.6, 0.8, 0.999, 2], np.linspace(0.02, 0.98)
    colors = [*plt.cm.Blues_r(np.linspace(0.1, 0.85, 5)), "0.93"]
    for panel, ratios, border, title in (
        (left, (1 + w) * (1 - r2), x / (1 + x), "5a: known mean (formula)"),
        (right, planned, 4 * x / (1 + x) ** 2, "5b: MFMC (planned here)"),
    ):
        areas = panel.contourf(w, r2, ratios, steps, colors=colors)
        panel.plot(x, border, "r", label="The paper's break-even")
        panel.set(title=f"Figure {title}", xlabel="Relative cost of the cheap model")
    left.set(ylabel="Squared correlation", ylim=(0.02, 0.98))
    right.legend(loc="lower right")
    figure.colorbar(areas, label="Variance over Monte Carlo's", format="%.1f")
    save(figure, "regions")


def sobol():
    """Mycek and De Lozzo's Figure 3: the numerators of the indices, against the cost."""
    limit, names = create_ode_problem(None), ("u0", "a")
    exact = limit.variance * np.array([limit.first_indices[name] for name in names])
    targets = 300 / 8.0 ** np.arange(3, -1, -1)
    figure, panels = create_panels(1, 2, sharey=True)
    for algo_name, color in (("MC", "C0"), ("MLMC", "C1")):

        def job(seed, algo_name=algo_name):
            rows = []
            for index, target in enumerate(targets):
                # The paper's unit is one point of level 8; ours, one of a point's 4 runs.
                if algo_name == "MC":
                    # One level more for 8 times the cost keeps the bias near the noise.
                    levels, budget = [create_ode_level(index)], target * 1024 / 2**index
                else:
                    levels, budget = create_ode_level, target * 1024
                analysis = create_sensitivity_analysis("MultilevelSobol")
                analysis.compute_samples(
                    levels,
                    limit.uncertain_space,
                    budget,
                    algo_name=algo_name,
                    seed=seed * len(targets) + index,
                )
                first = analysis.compute_indices().first["y"][0]
                indices = np.array([first[name][0] for name in names])
                points = count_points(analysis.n_evaluations) / 4
                depths = index if algo_name == "MC" else np.arange(len(points))
                rows.append(
                    [
                        np.sum(points * 2.0 ** (depths - 8)),
                        *(indices * analysis.output_variances["y"][0] - exact),
                        *(indices - exact / limit.variance),
                    ]
                )
            return rows

        table = recall(f"papers sobol {algo_name}", job, 30)
        costs, errors = table[..., 0].mean(0), rms(table[..., 1:]).T
        print(f"{algo_name}: costs {costs.round(1)}")
        for title, row in zip(["V(u0)", "V(a)", "S(u0)", "S(a)"], errors):
            slope = np.polyfit(np.log(costs), np.log(row), 1)[0]
            print(f"  {title:6} RMS errors {row.round(4)}, slope {slope:.2f}")
        rate, published = {"MC": (1 / 3, 1e-2), "MLMC": (1 / 2, 2e-3)}[algo_name]
        for panel, row in zip(panels, errors):
            panel.loglog(costs, row, "o-", color=color, label=algo_name)
        # The paper's errors are at a cost of 3,000; doc/papers.rst says why not 300.
        span = np.array([targets[0], 3000])
        line = published * (3000 / span) ** rate
        label = f"{algo_name}: the paper's point and rate"
        panels[0].loglog(span, line, "*:", c=color, ms=12, markevery=[-1], label=label)
    for panel, name in zip(panels, names):
        panel.set(title=f"Variance due to {name}", xlabel="The paper's normalised cost")
    panels[0].set_ylabel("RMS error")
    panels[0].legend(fontsize="small")
    save(figure, "sobol")


def compute_published_ratio(name, covariance, r):
    """Return Gorodetsky et al.'s 1 - R^2, with r times the reference's runs, best first."""
    variance, links, cheap = covariance[0, 0], covariance[0, 1:], covariance[1:, 1:]
    if name == "MFMC":
        return 1 + np.diff(1 / r, prepend=1) @ (links**2 / np.diag(cheap)) / variance
    extra = 1 - 1 / r
    overlap = (np.outer if name == "ACV-IS" else np.minimum.outer)(extra, extra)
    np.fill_diagonal(overlap, extra)
    return (
        1 - extra * links @ np.linalg.solve(overlap * cheap, extra * links) / variance
    )


def cheap_samples():
    """Gorodetsky et al.'s Figures 2.2, 3.1 and 3.2: ever more cheap runs."""
    problem, n_runs, powers = create_monomial_problem(), 10, np.arange(0, 25, 2)
    covariance, costs = problem.covariance[::-1, ::-1], problem.costs[-2::-1]
    ratios = 2.0 ** (powers[:, None] + np.arange(1, 5))
    figure, panel = create_panels(1, 1)
    print(f"variance ratios at x = {powers[::4]}")
    for index, name in enumerate(("MFMC", "ACV-IS", "ACV-MF", "ACV-KL", "MLBLUE")):
        plans = [
            plan_allocation(
                problem.covariance, problem.costs, budget, name, n_reference_runs=n_runs
            )
            for budget in n_runs * (1 + ratios @ costs)
        ]
        planned = [plan.variance * n_runs / problem.variance for plan in plans]
        panel.semilogy(powers, planned, "os^vx"[index], c=f"C{index}", label=name, ms=5)
        print(f"{name:7} here ", *(f"{x:.2e}" for x in planned[::4]))
        if index < 3:
            published = [compute_published_ratio(name, covariance, r) for r in ratios]
            panel.semilogy(powers, published, color=f"C{index}", linewidth=1)
            print(f"{name:7} paper", *(f"{x:.2e}" for x in published[::4]))
    for n in range(1, 5):
        # What is left of the reference's variance, given the n best cheap models.
        floor = 1 / np.linalg.inv(covariance[: n + 1, : n + 1])[0, 0] / problem.variance
        panel.axhline(floor, color="0.5", linestyle=":")
        panel.text(-0.8, floor * 1.1, f"{n} known", color="0.4", fontsize="small")
        print(f"floor with {n} known means: {floor:.2e}")
    panel.set(
        title="Marks: planned here. Lines: the paper's formulas.",
        xlabel="$x$, for $2^{i+x}$ runs of model $i$ to each of the reference",
        ylabel="Variance over the reference's alone",
    )
    figure.legend(loc="outside right center")
    save(figure, "cheap_samples")


if __name__ == "__main__":
    run_sections(errors, allocation, chaos, regions, sobol, cheap_samples)
