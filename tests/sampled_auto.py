"""Auto's sample on its own, for tests that need neither its emulator nor its choices."""

from support import create_levels, create_space

from gemseo_mlmc.algos.auto._algorithm import Auto
from gemseo_mlmc.algos.auto._chain import ChainSampler


class SampledAuto(Auto):
    def _create_sampler(self, context):
        return ChainSampler(context)


def run_sample(levels=None, space=None, **settings):
    return SampledAuto().execute(
        levels or create_levels(), space or create_space(), **settings
    )
