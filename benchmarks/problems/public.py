"""Problems of one level, from the packages ``uqtestfuns`` and ``otbenchmark``.

These are their scalar functions of 2 to 20 inputs, with their default laws, except:

- a constant (LinkletterInert), and an infinite variance (CantileverBeam2D);
- those too slow for exact values (SolarCell, and otbenchmark's Morris);
- twins, which are a listed function with other constants or inert inputs, and could
  otherwise be in both halves. In uqtestfuns: BratleyA, Franke5, Friedman6D, LimPoly,
  McLainS1, S2, S3 and S5, OTLCircuit20D, Piston and RSDampedOscillator. In otbenchmark:
  RP14, RP22, RP75, R-S, the four branches, GaussianSum, GSobol, Ishigami, Borehole,
  Flooding and the nonlinear oscillator.
"""

from functools import partial

import numpy as np
from scipy import stats

from gemseo_mlmc import Level

from .base import (
    FACTORIES,
    Problem,
    exponential,
    gumbel,
    lognormal,
    normal,
    triangular,
    truncate,
    uniform,
)

FIXED_DIMENSION = """
    Alemazkoor20D Alemazkoor2D Borehole Cheng2D ConvexFailDomain DampedOscillator
    Dette8D DetteCurved DetteExp Flood FourBranch Franke1 Franke2 Franke3 Franke4
    Franke6 Friedman10D GaytonHat HyperSphere Ishigami LimNonPoly LinkletterDecCoeffs
    LinkletterLinear LinkletterSine McLainS4 Moon3D OTLCircuit Piston20D Portfolio3D
    RSCircularBar RSCircularPipeCrack RSQuadratic RSSpeedReducerShaft RobotArm Sulfur
    UndampedOscillator Webster2D Welch20D WingWeight
"""
DIMENSIONS = {
    "Ackley": 4,
    "BratleyB": 3,
    "BratleyC": 4,
    "BratleyD": 8,
    # With more inputs, Genz's peaks put nearly all the variance in a tiny volume.
    "GenzContinuous": 3,
    "GenzCornerPeak": 2,
    "GenzDiscontinuous": 2,
    "GenzGaussian": 3,
    "GenzOscillatory": 3,
    "GenzProductPeak": 4,
    "MorrisM": 12,
    "Rosenbrock": 5,
    "SaltelliLinear": 6,
    "SobolG": 6,
    "SobolGStar": 5,
    "SobolLevitan": 6,
}
"""The numbers of inputs of the functions that take any."""

RP_NUMBERS = (
    8,
    24,
    25,
    28,
    31,
    33,
    35,
    38,
    53,
    54,
    55,
    57,
    60,
    77,
    89,
    91,
    107,
    110,
    111,
)
OTBENCHMARK = {
    **{f"RP{number}": f"ReliabilityProblem{number}" for number in RP_NUMBERS},
    "AxialStressedBeam": "AxialStressedBeamReliability",
    **{
        name: f"{name}Sensitivity"
        for name in ("Borgonovo", "Dirichlet", "GaussianProduct", "OakleyOHagan")
    },
}
LAWS = {
    "exponential": exponential,
    "gumbel": gumbel,
    "lognormal": lambda mu, sigma: lognormal(float(np.exp(mu)), sigma),
    "normal": normal,
    "triangular": triangular,
    "trunc-gumbel": lambda a, b, *bounds: truncate(
        gumbel(a, b), stats.gumbel_r(a, b).cdf, *bounds
    ),
    "trunc-normal": lambda a, b, *bounds: truncate(
        normal(a, b), stats.norm(a, b).cdf, *bounds
    ),
    "uniform": uniform,
}
"""The laws by their names and parameters in uqtestfuns."""


def _create_from_uqtestfuns(name):
    import uqtestfuns

    settings = {"input_dimension": DIMENSIONS[name]} if name in DIMENSIONS else {}
    function = getattr(uqtestfuns, name)(**settings)
    marginals = function.prob_input.marginals
    laws = [LAWS[m.distribution](*map(float, m.parameters)) for m in marginals]
    lower, upper = np.array([(m.lower, m.upper) for m in marginals]).T

    def run(x):
        # The package refuses the points beyond about eight deviations.
        return function(np.clip(x, lower, upper))

    return Problem([Level(run, 1, vectorized=True, name=name)], laws)


def _convert(marginal):
    """Return the law of an OpenTURNS marginal, however it was parametrised."""
    mean, deviation = marginal.getMean()[0], marginal.getStandardDeviation()[0]
    family = str(marginal).split("(")[0].removeprefix("class=")
    if family == "Normal":
        return normal(mean, deviation)
    if family == "Uniform":
        return uniform(*marginal.getParameter())
    if family == "Exponential":
        return exponential(1 / mean)
    if "LogNormal" in str(marginal):
        ratio = 1 + (deviation / mean) ** 2
        return lognormal(mean / ratio**0.5, float(np.log(ratio)) ** 0.5)
    raise ValueError(f"There is no conversion for the law {marginal}.")


def _create_from_otbenchmark(name):
    import otbenchmark

    source = getattr(otbenchmark, OTBENCHMARK[name])()
    if hasattr(source, "getEvent"):
        event = source.getEvent()
        function, joint = event.getFunction(), event.getAntecedent().getDistribution()
    else:
        function, joint = source.getFunction(), source.getInputDistribution()
    laws = [_convert(joint.getMarginal(i)) for i in range(joint.getDimension())]

    def run(x):
        return np.array(function(np.ascontiguousarray(x, float)))[:, 0]

    return Problem([Level(run, 1, vectorized=True, name=name)], laws)


for _name in (*FIXED_DIMENSION.split(), *DIMENSIONS):
    FACTORIES[_name] = "single", partial(_create_from_uqtestfuns, _name)
for _name in OTBENCHMARK:
    FACTORIES[_name] = "single", partial(_create_from_otbenchmark, _name)
