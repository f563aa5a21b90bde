"""Coverage when the levels part ways in a small region, which the cheap ones smooth."""

from harness import Score, np, run_sections
from scipy.integrate import quad
from problems.suite import build

STEEP, GENTLE = (0.02, 0.15, 1), (1 / 16, 1 / 4, 1)


def pole():
    def model(h, x):
        return (x[:, 0] + h) ** -0.25 * (1 + x[:, 1])

    return build(model, (0.05, 0.005, 0), STEEP, 2, 2.0)


def two_level_pole():
    def model(h, x):
        return (x[:, 0] + h) ** -0.35 + np.sin(x[:, 1:].sum(1))

    mean = 1 / 0.65 + (((np.exp(1j) - 1) / 1j) ** 3).imag
    return build(model, (0.02, 0), (0.05, 1), 4, mean)


def logarithm():
    def model(h, x):
        return x[:, 1] * x[:, 2] - np.log(x[:, 0] + h)

    return build(model, (0.04, 0.01, 0), GENTLE, 3, 1.25)


def boundary_layer():
    def model(h, x):
        width = 0.01 + h
        return 0.1 * np.exp(-x[:, 0] / width) / width + x[:, 1] ** 2 + x[:, 2]

    return build(model, (0.04, 0.01, 0), STEEP, 3, 0.1 + 1 / 3 + 1 / 2)


def resonance():
    def gain(h, x):
        return 1 / np.hypot(1 - (0.5 + x) ** 2, 0.02 + h)

    def model(h, x):
        return gain(h, x[:, 0]) * (0.5 + x[:, 1])

    mean = quad(lambda x: gain(0, x), 0, 1, points=[0.5])[0]
    return build(model, (0.1, 0.02, 0), STEEP, 2, mean)


def buckling():
    def model(h, x):
        return (1 + x[:, 2]) / (1.02 + h - x[:, 0] * x[:, 1])

    mean = 1.5 * quad(lambda t: -np.log(t) / (1.02 - t), 0, 1)[0]
    return build(model, (0.1, 0.025, 0), GENTLE, 3, mean)


def saturation():
    def model(h, x):
        return 1 / (h + np.exp(-x @ [0.7, 0.5, 0.4]))

    return build(model, (0.1, 0.02, 0), STEEP, 3, np.exp(0.45), "Normal")


def crack_tip():
    def model(h, x):
        return (x[:, 0] + x[:, 1] + h) ** -0.5 * (1 + h * x[:, 2]) + x[:, 3] * x[:, 4]

    return build(model, (0.12, 0.03, 0), GENTLE, 5, (8 * 2**0.5 - 8) / 3 + 0.25)


def hot_spot():
    def model(h, x):
        squares = (x[:, 0] - 1) ** 2 + x[:, 1] ** 2
        return np.exp(-squares / (0.1 + h)) + 0.3 * x[:, 2] + np.cos(x[:, 0])

    mean = np.exp(-1 / 2.1) / 21 + np.exp(-0.5)
    return build(model, (0.2, 0.05, 0), STEEP, 3, mean, "Normal")


def cusp():
    def model(h, x):
        return (np.abs(x[:, 0] - 0.3) + h) ** -0.2 * np.exp(x[:, 1]) + x[:, 2]

    mean = (0.3**0.8 + 0.7**0.8) / 0.8 * (np.e - 1) + 0.5
    return build(model, (0.03, 0.008, 0.002, 0), (1 / 64, *GENTLE), 3, mean)


HIERARCHIES = (
    pole,
    two_level_pole,
    logarithm,
    boundary_layer,
    resonance,
    buckling,
    saturation,
    crack_tip,
    hot_spot,
    cusp,
)


def coverage():
    for create in HIERARCHIES:
        for name in ("MLMC", "MLMC-MLCV"):
            for budget in (100, 300):
                score = Score(create(), 100, algo_name=name, budget=budget)
                print(f"{create.__name__:15}{name:10}{budget:5} {score}", flush=True)


def auto():
    for budget in (30, 100):
        for create in HIERARCHIES:
            score = Score(create(), 100, budget=budget)
            print(f"{create.__name__:15}{budget:5} {score}", flush=True)


if __name__ == "__main__":
    run_sections(coverage, auto)
