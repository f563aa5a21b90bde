"""The law of the mesh's error alone, on the exact steps of the design half's solvers.

No emulator is fitted, so this takes about two minutes, most of it in the solvers. Each gives
several sets of three and of four meshes, coarse and fine, and their limit at the same points
comes from far finer ones. Errors and scores are over the error of the finest mesh.
"""

from harness import np

from exact_values import draw
from meshes import list_problems
from problems import get_problem
from scoring import compute_scores, pool

from gemseo_mlmc.emulator._convergence import Convergence
from gemseo_mlmc.emulator._limit import smooth_steps

MULTIPLES = [
    *[(1, 2, 4), (2, 4, 8), (4, 8, 16), (2, 3, 4), (4, 6, 8), (1, 3, 8), (1, 4, 16)],
    *[(1, 2, 4, 8), (2, 4, 8, 16), (1, 2, 3, 4), (2, 3, 4, 6), (3, 4, 6, 8)],
]
"""The numbers of cells, over that of the coarsest level."""


def compute_statistics(y):
    """Return the mean, the deviation and a smoothed 95% quantile of each row."""
    y, size = np.sort(y), y.shape[1]
    window = y[:, int(0.94 * size) : int(0.96 * size)]
    return np.array([y.mean(1), y.std(1), window.mean(1)])


def list_cases(name):
    """Return sets of meshes, each with its outputs, the limit and the error of that."""
    problem = get_problem(name)
    x, first, last = draw(problem, 10, 0)[0], problem.n_cells[0], problem.n_cells[-1]
    sets = [
        [first * k for k in row] for row in MULTIPLES if first * row[-1] <= 2 * last
    ]
    finest = [last * k for k in ((1, 2, 4) if last < 16 else (2, 4, 8))]
    sets = [cells for cells in sets if 4 * cells[-1] <= finest[-1]]
    outputs = {n: problem.solve(x, n) for n in set(finest).union(*sets)}
    table = compute_statistics(np.array([outputs[n] for n in finest]))
    before, step = np.diff(table).T
    ratios = np.clip(step / before, 0, 0.75)
    rest = step * ratios / (1 - ratios)
    errors = np.hypot(0.15 * np.maximum(abs(rest), abs(step)), 2e-5 * table[1, -1])
    return [
        (cells, np.array([outputs[n] for n in cells]), table[:, -1] + rest, errors)
        for cells in sets
    ]


def judge(cells, outputs, limits, errors):
    """Return, for each statistic, the scores of the extrapolation and of the finest mesh."""
    convergence = Convergence([1 / n for n in cells], smooth_steps(outputs), None)
    draws = outputs[-1] + convergence.combine(outputs[:, None], True)
    ours = np.quantile(
        compute_statistics(draws), [0.5, 0.025, 0.975], 1, method="hazen"
    )
    ours[0] = compute_statistics(
        outputs[-1] + convergence.combine(outputs[:, None], False)
    )[:, 0]
    plain = compute_statistics(outputs[[-1] * 3])
    return [
        [compute_scores(row, exact, error, limits[1]) for row in rows]
        for *rows, exact, error in zip(ours.T, plain, limits, errors)
    ]


def main():
    cases = [case for name in list_problems("design") for case in list_cases(name)]
    print("meshes  sets  error  covers  excess  score")
    for count in 3, 4:
        own = [c for c in cases if len(c[0]) == count and np.isfinite(c[1]).all()]
        ours, plain = map(pool, zip(*(pair for case in own for pair in judge(*case))))
        print(
            f"{count:6}{len(own):6}{ours.error / plain.error:7.3f}{ours.coverage:8.1%}"
            f"{ours.excess:8.2f}{ours.score / plain.error:7.2f}"
        )


if __name__ == "__main__":
    main()
