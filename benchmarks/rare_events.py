"""Small probabilities and extreme quantiles, from the default algorithm aimed at them.

``error`` is an RMS over the seeds: relative for a probability, and in standard
deviations of the output otherwise. ``span`` is the median of the upper bound over the
lower one for a probability, and of the interval's width, in the same unit, otherwise.

The pairs are the published problems' references, failing above their 99.9% quantile:
``alone``, after their best ``published`` level, or after a ``misleading`` one.
"""

from harness import OPTIONS, np, run_sections

import argparse
from functools import partial

from problems.multifidelity import PROBLEMS, SETS, draw, get_exact, get_problem
from problems.rare import RARE, get_pair
from records import FILTERS, Verdict, collect, describe, geometric_mean, load, select

from gemseo_mlmc import estimate_statistics

VARIANTS = "alone", "published", "misleading"
PAIRS = {name: PROBLEMS[name] for name in (*SETS["design"], *SETS["unseen"])}
PAIR_SETS = {key: SETS[key] for key in ("design", "unseen")}


def run_study(levels, space, budget, statistic, arguments, seed):
    result = estimate_statistics(
        levels,
        space,
        budget=budget,
        seed=seed,
        statistic=statistic,
        statistic_arguments=arguments,
    )
    return {
        "estimate": describe(result.estimate(statistic, **arguments)["y"]),
        "runs": result.n_evaluations,
        "warned": bool(result.warnings),
    }


def score(name, variant, budget, job, exact, unit=None, note=""):
    """Print a row, and return its error and its coverage; a probability has no unit."""
    table = collect(f"rare {name} {variant} {budget}", job, 30)
    if table is None:
        return np.nan, 0.0
    verdict = Verdict(table.estimate, *exact)
    error = verdict.error / (unit or exact[0])
    with np.errstate(divide="ignore", invalid="ignore"):
        spans = np.where(verdict.lower > 0, verdict.upper / verdict.lower, np.inf)
    print(
        f"{name:14} {variant:24}{budget:5}  error {error:8.2g}  "
        f"bias {verdict.errors.mean() / (unit or exact[0]):+8.2g}  "
        f"coverage {verdict.coverage:4.0%}  "
        f"span {verdict.width / unit if unit else np.median(spans):7.3g}  "
        f"warned {table.warned.mean():4.0%}  {table.seconds.median():5.1f} s  "
        f"runs {np.median(list(table.runs), 0).astype(int)}  {note}",
        flush=True,
    )
    return error, verdict.coverage


def choose(default):
    """Return the problems asked for that are of this section's kind."""
    names = select({**RARE, **PAIRS}, PAIR_SETS, default)
    return [name for name in names if (name in RARE) == (default is RARE)]


def single():
    """The nine problems of one level, beside OpenTURNS' kept figures."""
    peers = load("openturns_rare")
    for name in choose(RARE):
        create, default, target = RARE[name]
        problem = create()
        notes = [f"target {target}"] if target else []
        notes += [
            f"{key.split()[1]} {row['error']:.2g} in {row['runs']:.0f}"
            for key, row in peers.items()
            if key.split()[0] == name
        ]
        budgets = (50, default) if name == "four_branches" else (default,)
        for budget in OPTIONS.budgets or budgets:
            arguments = {"thresh": {"y": 0}, "greater": False}
            space, exact = problem.uncertain_space, load("exact_rare")[name]
            job = partial(
                run_study, problem.levels, space, budget, "probability", arguments
            )
            score(name, "probability", budget, job, exact, note="; ".join(notes))


def score_pair(name, variant, budget, statistic="probability"):
    exact = get_exact(name)
    if statistic == "probability":
        threshold, doubt = exact["quantile 0.999"]
        arguments, unit = {"thresh": {"y": threshold}, "greater": True}, None
        # The threshold's own error moves the probability, as in an exponential tail.
        truth = 1e-3, 1e-3 * doubt / (exact["superquantile 0.999"][0] - threshold)
    else:
        arguments, unit = {"prob": 0.999}, exact["standard_deviation"][0]
        truth = exact[f"{statistic} 0.999"]
    levels, space = get_pair(name, variant), get_problem(name).uncertain_space
    job = partial(run_study, levels, space, budget, statistic, arguments)
    return score(name, f"{statistic} {variant}", budget, job, truth, unit)


def score_pairs(statistic, variants):
    for budget in OPTIONS.budgets or (50,):
        for variant in OPTIONS.variants or variants:
            if rows := [
                score_pair(name, variant, budget, statistic)
                for name in choose(["design"])
            ]:
                errors, coverages = np.transpose(rows)
                print(
                    f"{statistic} {variant} {budget}: error {geometric_mean(errors):.2g}, "
                    f"at worst {errors.max():.2g}; coverage at worst {coverages.min():.0%}"
                )


def pairs():
    score_pairs("probability", VARIANTS)


def quantile():
    score_pairs("quantile", ["published"])


def superquantile():
    score_pairs("superquantile", ["published"])


def is_good(name):
    """Whether the published cheap level has a correlation above 0.9."""
    (x,) = draw(get_problem(name).uncertain_space, 2**12, 0)
    return (
        np.corrcoef([level.model(x) for level in get_pair(name, "published")])[0, 1]
        > 0.9
    )


def savings():
    """A good level with half the budget, and a misleading one with 30% more.

    Each should leave the error of the reference alone as it is: a ratio of at most 1.
    """
    for budget in OPTIONS.budgets or (50,):
        ratios = {}
        for name in choose(["design"]):
            alone, _ = score_pair(name, "alone", budget)
            for variant, factor in {"published": 0.5, "misleading": 1.3}.items():
                if variant == "misleading" or is_good(name):
                    error, _ = score_pair(name, variant, round(factor * budget))
                    ratios.setdefault(variant, []).append(error / alone)
        for variant, values in ratios.items():
            print(
                f"{variant}, over the reference alone at {budget}: "
                f"{geometric_mean(values):.2f}, at worst {max(values):.2f}"
            )


if __name__ == "__main__":
    flags = argparse.ArgumentParser(add_help=False)
    flags.add_argument("--variants", nargs="+", choices=VARIANTS)
    run_sections(
        single, pairs, savings, quantile, superquantile, parents=[FILTERS, flags]
    )
