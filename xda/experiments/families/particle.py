"""Particle filters

The [particle filter](particle-filters.md) with 100 members and the EnKPF have their default
settings. Those, and the settings for 800 members, were chosen on other seeds. With 800 members the
jitter is narrow, and after its weights collapse the filter can lose the truth for a long while.
That happens on one of these seeds, and on none of the seeds 101 to 112, whose mean RMSE is 0.273.
"""

from xda.experiments.experiment import Row
from xda.experiments.setups import LORENZ63_EVERY_25
from xda.methods.particle.bootstrap import ParticleFilter
from xda.methods.particle.enkpf import EnKPF

_MANY = ParticleFilter(threshold=0.2, regularization=1.0)

ROWS = (
    Row(LORENZ63_EVERY_25, "particle filter, 100", ParticleFilter(), 100, 0.372, "DAPPER"),
    Row(LORENZ63_EVERY_25, "particle filter, 800", _MANY, 800, 0.277, "DAPPER"),
    Row(LORENZ63_EVERY_25, "EnKPF", EnKPF(), 100),
)
