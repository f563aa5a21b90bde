"""A category of five values, of which a rare one drives the failure, at a budget of 40.

The probabilities are near 0.03, and should come within 15%. The problems are made up.
"""

from harness import judge, np, over_seeds, run_sections

from scipy import stats

from gemseo_mlmc import Categorical, Level, create_uncertain_space, estimate_statistics


def _pick(x, values):
    return np.array(values)[x[:, 0].astype(int)]


def load_line(x):
    """The rare case comes last, and scales the output."""
    return _pick(x, [1.0, 1.1, 0.95, 1.2, 1.75]) * x[:, 1] / x[:, 2]


def shake_frame(x, damping=1.0):
    """The rare case is in the middle, and brings a resonance that the others lack."""
    ratio = x[:, 1] / np.sqrt(_pick(x, [4.0, 5.0, 1.5, 3.0, 6.0]) * x[:, 2])
    return x[:, 3] / np.hypot(1 - ratio**2, 0.4 * damping * ratio)


def cool_plate(x):
    """The rare case comes second, and makes an input matter that is otherwise idle."""
    film = _pick(x, [30, 16, 36, 27, 42]) * x[:, 1] ** 0.6
    fouling = _pick(x, [0, 0.02, 0, 0.001, 0]) * x[:, 4]
    return x[:, 2] + x[:, 3] * (1 / film + fouling)


PROBLEMS = {
    "line": (
        [0.55, 0.2, 0.11, 0.1, 0.04],
        [stats.gumbel_r(100, 8), stats.norm(1, 0.05)],
        [Level(load_line, 1)],
        171.0,
    ),
    "frame": (
        [0.3, 0.3, 0.05, 0.15, 0.2],
        [stats.uniform(0.7, 0.4), stats.lognorm(0.1), stats.norm(1, 0.1)],
        [Level(lambda x: shake_frame(x, 1.5), 0.1), Level(shake_frame, 1)],
        1.75,
    ),
    "plate": (
        [0.4, 0.033, 0.25, 0.217, 0.1],
        [
            stats.weibull_min(6, scale=2),
            stats.norm(25, 4),
            stats.uniform(900, 200),
            stats.uniform(),
        ],
        [Level(cool_plate, 1)],
        67.0,
    ),
}


def integrate(chances, laws, model, limit):
    """Return the probability of failing, from a large net for each case."""
    unit = stats.qmc.Sobol(len(laws), seed=0).random(2**18)
    x = np.column_stack([law.ppf(u) for law, u in zip(laws, unit.T)])
    return sum(
        chance * np.mean(model(np.insert(x, 0, case, axis=1)) >= limit)
        for case, chance in enumerate(chances)
    )


def rare_case():
    for name, (chances, laws, levels, limit) in PROBLEMS.items():
        exact = integrate(chances, laws, levels[-1].model, limit)
        space = create_uncertain_space(
            {
                "case": Categorical(dict(zip("ABCDE", chances))),
                **{f"x{k}": law for k, law in enumerate(laws)},
            }
        )

        def job(seed, space=space, levels=levels, limit=limit, exact=exact):
            arguments = {"thresh": {"y": limit}, "greater": True}
            result = estimate_statistics(
                levels,
                space,
                budget=40,
                seed=seed,
                statistic="probability",
                statistic_arguments=arguments,
            )
            return judge(result.estimate("probability", **arguments)["y"], exact)

        errors, bars, covers = over_seeds(job, 10).T
        errors = np.abs(errors) / exact
        print(
            f"{name:6} probability {exact:.4f}  within 15%: {np.mean(errors < 0.15):4.0%}  "
            f"median error {np.median(errors):5.1%}  worst {errors.max():5.1%}  "
            f"standard error {np.median(bars) / exact:5.1%}  coverage {covers.mean():4.0%}",
            flush=True,
        )


if __name__ == "__main__":
    run_sections(rare_case)
