"""Planning and running on ensembles of models."""

from harness import Score, np, over_seeds, run_sections, time_best

from gemseo_mlmc import compare_allocations, plan_allocation
from gemseo_mlmc.problems import create_monomial_problem, create_tunable_problem

# Gorodetsky, Geraci, Eldred and Jakeman (2020), Tables 4.3 and 4.4; the reference is first.
WAVE = np.eye(10)
WAVE[np.triu_indices(10, 1)] = np.array(
    """
    .99838 .99245 .96560 .70267 .99312 .98333 .93857 .85400 .56719
    .99092 .96461 .69060 .99160 .98380 .93360 .84743 .55127
    .98759 .76255 .99866 .99484 .96738 .89785 .63184
    .83904 .98697 .99400 .99102 .94874 .71607
    .76356 .79165 .89148 .96032 .96725
    .99700 .96965 .90058 .63184
    .98022 .92207 .66156
    .97785 .78607
    .89023
    """.split(),  # noqa: SIM905
    dtype=float,
)
WAVE = np.maximum(WAVE, WAVE.T)
WAVE_COSTS = np.array(
    [1, 0.147, 0.026, 0.009, 0.002, 0.498, 0.080, 0.013, 0.004, 0.002]
)
MONOMIALS = create_monomial_problem()
FAMILY = "MFMC", "W-RDiff", "ACV-IS", "ACV-MF", "ACV-KL"


def _select(*models):
    return WAVE[np.ix_(models, models)], WAVE_COSTS[list(models)]


# Each with the gains of PyApprox 2.0.0 for MFMC, ACV-IS and ACV-MF, and MLBLUE's limit.
CASES = {
    "monomials": (MONOMIALS.covariance, MONOMIALS.costs, (21.7, 13.4, 70.8, 232.4)),
    "wave 1": (*_select(4, 3, 2, 1, 0), (18.9, 13.2, 12.2, 28.74)),
    "wave 2": (*_select(9, 8, 7, 6, 0), (7.11, 6.99, 11.0, 19.24)),
    "wave 3": (*_select(9, 8, 7, 0), (4.83, 7.31, 11.5, 14.64)),
    "ten models": (*_select(*range(9, -1, -1)), (np.nan, 11.2, np.nan, 33.51)),
}


def gains():
    for case, (covariance, costs, peers) in CASES.items():
        plans = compare_allocations(covariance, costs, 1000)
        shares = dict(zip(("MFMC", "ACV-IS", "ACV-MF", "MLBLUE"), peers))
        cells = [
            f"{name} {plans[name].gain:.4g}"
            + (f" ({plans[name].gain / shares[name]:.1%})" if name in shares else "")
            for name in (*FAMILY, "MLBLUE")
        ]
        small = compare_allocations(covariance, costs, 20).values()
        is_feasible = all(
            p.n_evaluations @ costs <= 20 + 1e-9 and p.n_evaluations[-1] for p in small
        )
        print(
            f"{case:10}",
            *cells,
            f"gap {plans['MLBLUE'].gap:.2%}",
            f"{len(small)} feasible at 20: {is_feasible}",
            sep="  ",
        )


def speed():
    for case, (covariance, costs, _) in CASES.items():
        times = {
            name: time_best(lambda: plan_allocation(covariance, costs, 1000, name), 3)  # noqa: B023
            for name in (*FAMILY, "MLBLUE")
        }
        print(
            f"{case:10}", *(f"{name} {t:.3f} s" for name, t in times.items()), sep="  "
        )


def robustness():
    def job(seed):
        rng = np.random.default_rng(seed)
        size = rng.integers(2, 9)
        axes = np.linalg.qr(rng.normal(size=(size, size)))[0]
        covariance = axes * np.geomspace(1, 10 ** -rng.uniform(0, 12), size) @ axes.T
        costs = np.append(10 ** rng.uniform(-4, 0, size - 1), 1)
        plans = compare_allocations(covariance, costs, 1000)
        is_sound = len(plans) == 8 and all(
            p.n_evaluations @ costs <= 1000 + 1e-6
            and p.n_evaluations[-1]
            and 0 < p.variance < np.inf
            for p in plans.values()
        )
        is_ordered = plans["ACV-KL"].variance <= plans["ACV-MF"].variance
        return is_sound and is_ordered, plans["MLBLUE"].gap

    is_sound, gaps = over_seeds(job, 1000).T
    print(
        f"{int((1 - is_sound).sum())} failures in {len(gaps)}; "
        f"MLBLUE's gap: median {np.median(gaps):.2%}, 95th percentile {np.quantile(gaps, 0.95):.2%}"
    )


def ranking():
    """The gains behind Figures 4.1 and 4.4 of the paper."""
    problems = {
        "monomials": MONOMIALS,
        "monomials, gap 100": create_monomial_problem((1e-5, 1e-4, 1e-3, 0.01, 1)),
        **{
            f"tunable {a}, w={w}": create_tunable_problem(a, w)
            for w in (10, 100, 1000)
            for a in (0.9, 1.2, 1.5)
        },
    }
    for case, problem in problems.items():
        plans = compare_allocations(problem.covariance, problem.costs, 100)
        print(
            f"{case:20}",
            *(f"{name} {plan.gain:.3g}" for name, plan in plans.items()),
            sep="  ",
        )


def end_to_end():
    for name in ("MC", "MLMC", *FAMILY, "MLBLUE", "MLBLUE-MLCV"):
        print(
            f"{name:12}", Score(MONOMIALS, 200, algo_name=name, budget=200), flush=True
        )


if __name__ == "__main__":
    run_sections(gains, speed, robustness, ranking, end_to_end)
