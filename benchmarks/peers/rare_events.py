"""OpenTURNS on the problems of ``rare_events.py``; it rewrites its rows in ``figures/``."""

from harness import np, run_sections

from functools import partial

import openturns as ot
from problems.multifidelity import get_marginals
from problems.rare import RARE
from records import FILTERS, collect, keep, load, rms, select


def create_event(problem):
    """Return the failure, and a list that gathers the sizes of the batches run."""
    space, sizes = problem.uncertain_space, []

    def model(x):
        sizes.append(len(x))
        return problem.levels[-1].model(np.asarray(x))[:, None]

    function = ot.PythonFunction(space.dimension, 1, func_sample=model)
    distribution = ot.JointDistribution(get_marginals(space))
    steps = 1e-6 * np.array(distribution.getStandardDeviation())
    function = ot.MemoizeFunction(function)
    function.setGradient(
        ot.NonCenteredFiniteDifferenceGradient(steps, function.getEvaluation())
    )
    output = ot.CompositeRandomVector(function, ot.RandomVector(distribution))
    return ot.ThresholdEvent(output, ot.Less(), 0), sizes


def run_form(problem, solver):
    event, sizes = create_event(problem)
    solver.setMaximumIterationNumber(1000)
    solver.setMaximumCallsNumber(20000)
    solver.setMaximumAbsoluteError(1e-3)
    solver.setMaximumRelativeError(1e-3)
    solver.setMaximumResidualError(1e-3)
    solver.setMaximumConstraintError(1e-3)
    start = event.getAntecedent().getDistribution().getMean()
    algorithm = ot.FORM(solver, event, start)
    algorithm.run()
    return sum(sizes), algorithm.getResult().getEventProbability()


def form():
    """FORM from the mean, with the cheaper of two solvers among those that converge."""
    for name in select(RARE):
        results = []
        for solver in (ot.AbdoRackwitz(), ot.Cobyla()):
            try:
                results.append(run_form(RARE[name][0](), solver))
            except (RuntimeError, TypeError) as error:
                print(f"{name}: {solver.getClassName()} fails: {str(error)[:90]}")
        if results:
            runs, value = min(results)
            error = abs(value / load("exact_rare")[name][0] - 1)
            keep("openturns_rare", f"{name} FORM", {"error": error, "runs": runs})


def run_subset(problem, size, seed):
    ot.RandomGenerator.SetSeed(seed)
    event, sizes = create_event(problem)
    algorithm = ot.SubsetSampling(event)
    algorithm.setConditionalProbability(0.1)
    algorithm.setMaximumOuterSampling(10)
    algorithm.setBlockSize(size // 10)
    algorithm.run()
    return {"value": algorithm.getResult().getProbabilityEstimate(), "runs": sum(sizes)}


def subset():
    """Subset simulation, and the runs that the target error takes at a rate of 1/2."""
    for name in select(RARE):
        create, _, target = RARE[name]
        # The paraboloid takes four steps, hence its budget of 3,000 runs.
        size, n_seeds = (5000, 30) if target else (750, 100)
        table = collect(f"subset {name}", partial(run_subset, create(), size), n_seeds)
        if table is not None:
            error = rms(table.value / load("exact_rare")[name][0] - 1)
            figures = {"error": error, "runs": table.runs.mean(), "seeds": len(table)}
            if target:
                figures["runs for the target"] = figures["runs"] * (error / target) ** 2
            keep("openturns_rare", f"{name} subset", figures)


if __name__ == "__main__":
    ot.Log.Show(ot.Log.NONE)
    ot.TBB.Disable()
    run_sections(form, subset, parents=[FILTERS])
