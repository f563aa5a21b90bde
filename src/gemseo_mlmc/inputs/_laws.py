"""The distributions of a space as plain data, so that a store needs no pickle."""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import openturns as ot
from scipy import stats
from scipy.special import ndtr

from gemseo_mlmc._interrupts import interruptible
from gemseo_mlmc._typing import Array
from gemseo_mlmc.inputs._copulas import MixtureCopula
from gemseo_mlmc.inputs._corrections import create_finite_law, list_stages
from gemseo_mlmc.inputs._declarations import Categorical, RandomField, Seed
from gemseo_mlmc.inputs._space import InputSpace, Marginal
from gemseo_mlmc.inputs._tabulated import SCORES, MeasuredLaw, Tabulated

_N_PROBES = 5


def _unwrap(law: Any) -> Any:
    return list_stages(law)[-1]


def _build(entry: dict[str, Any]) -> Any:
    """Return the distribution that an entry describes."""
    if "quantiles" in entry:
        return (MeasuredLaw if "measurements" in entry else Tabulated)(entry)
    if "seed" in entry:
        return Seed()
    if "field" in entry:
        return RandomField(**{**entry["field"], "law": _build(entry["field"]["law"])})
    if "labels" in entry:
        return Categorical(dict(zip(entry["labels"], entry["weights"])))
    if "covariances" in entry:
        return MixtureCopula(
            **{k: np.array(v) for k, v in entry.items()}
        ).to_openturns()
    if "values" in entry:
        return create_finite_law(np.array(entry["values"]), entry["weights"])
    if "scipy" in entry:
        family = getattr(stats, entry["scipy"])
        if isinstance(family, (stats.rv_continuous, stats.rv_discrete)):
            return family(*entry["args"], **entry["kwds"])
    elif "truncated" in entry:
        low, high, *flags = entry["bounds"]
        box = ot.Interval([low], [high], flags[:1], flags[1:])
        return ot.TruncatedDistribution(_build(entry["truncated"]), box)
    elif "xml" in entry and "python" not in entry["xml"].lower():
        # OpenTURNS would unpickle a distribution that is written in Python.
        with TemporaryDirectory() as folder:
            path = Path(folder, "law.xml")
            law = ot.Distribution()
            path.write_text(entry["xml"], "utf-8")
            study = ot.Study(str(path))
            study.load()
            study.fillObject("law", law)
            return law
    elif issubclass(kind := getattr(ot, entry["class"]), ot.DistributionImplementation):
        law = kind() if kind().getDimension() == entry["size"] else kind(entry["size"])
        law.setParameter(entry["parameters"])
        return law
    raise ValueError(entry)


def _parametrize(law: Any) -> dict[str, Any]:
    if hasattr(law, "ppf"):
        return {"scipy": law.dist.name, "args": law.args, "kwds": law.kwds}
    law = _unwrap(law)
    if law.getClassName() == "TruncatedDistribution":
        box = law.getBounds()
        ends = box.getLowerBound(), box.getUpperBound()
        flags = box.getFiniteLowerBound(), box.getFiniteUpperBound()
        bounds = [*(end[0] for end in ends), *(bool(flag[0]) for flag in flags)]
        return {"truncated": _parametrize(law.getDistribution()), "bounds": bounds}
    return {
        "class": law.getClassName(),
        "size": law.getDimension(),
        "parameters": list(law.getParameter()),
    }


def _describe_marginal(marginal: Marginal) -> dict[str, Any]:
    law = marginal.distribution
    levels = ndtr(SCORES[32:-32:48])
    if isinstance(law, Tabulated):
        return law.entry
    if marginal.is_seed:
        return {"seed": True}
    if field := marginal.field:
        return {
            "field": {**vars(field), "law": _describe_marginal(Marginal(field.law))}
        }
    if category := marginal.category:
        return {"labels": category.labels, "weights": category.probabilities}
    try:
        entry = _parametrize(law)
        copy = Marginal(_build(entry)).compute_quantiles(levels)
        if np.allclose(copy, marginal.compute_quantiles(levels), rtol=1e-10, atol=0):
            return entry
    except Exception:
        # Many distributions are more than their parameters; they are tabulated below.
        pass
    if marginal.is_discrete and not marginal.is_scipy:
        values = np.array(law.getSupport())
        return {"values": values.ravel(), "weights": np.ravel(law.computePDF(values))}
    mean, deviation = marginal.get_moments()
    return {
        "quantiles": marginal.compute_quantiles(ndtr(SCORES)),
        "mean": mean,
        "deviation": deviation,
        "is_bounded": bool(marginal.is_bounded),
    }


def _describe_copula(copula: Any) -> dict[str, Any]:
    mixture = MixtureCopula.from_openturns(copula)
    if mixture and len(mixture.weights) > 1:
        return asdict(mixture)
    try:
        entry = _parametrize(copula)
        if str(_build(entry)) == str(_unwrap(copula)):
            return entry
    except Exception:
        pass
    with TemporaryDirectory() as folder:
        path = Path(folder, "law.xml")
        study = ot.Study(str(path))
        study.add("law", ot.Distribution(copula))
        study.save()
        text = path.read_text("utf-8")
    return {} if "python" in text.lower() else {"xml": text}


@interruptible()
def describe_space(space: InputSpace) -> dict[str, Any]:
    """Return the distributions of a space, as JSON."""
    return {
        "marginals": [_describe_marginal(marginal) for marginal in space.marginals],
        "copula": None if space.copula is None else _describe_copula(space.copula),
    }


@interruptible()
def restore_space(
    sizes: dict[str, int], laws: dict[str, Any] | None
) -> InputSpace | None:
    """Return the space that :func:`describe_space` has described, if it could."""
    if not laws or laws["copula"] == {}:
        return None
    copula = laws["copula"] and ot.Distribution(_build(laws["copula"]))
    marginals = [Marginal(_build(entry)) for entry in laws["marginals"]]
    return InputSpace.assemble(sizes, marginals, copula)


def probe_space(space: InputSpace) -> Array:
    """Return the images of five fixed points of the unit cube, which identify a space."""
    steps = np.arange(1, _N_PROBES + 1)[:, None] * np.arange(3, space.dimension + 3)
    return space.from_unit(0.01 + 0.98 * (steps * 0.6180339887 % 1)).values


@interruptible()
def find_inside(space: InputSpace, values: Array, slack: float = 1e-6) -> Array:
    """Return a mask of the points in the support; bounds get a slack, relative to their range."""
    ends = np.array([1e-10, 1 - 1e-10])
    low, high = np.transpose([m.compute_quantiles(ends) for m in space.marginals])
    margins = (high - low) * [slack if m.is_bounded else 0 for m in space.marginals]
    return ((low - margins <= values) & (values <= high + margins)).all(1)
