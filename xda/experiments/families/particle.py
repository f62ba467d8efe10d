"""Particle filters

The [particle filter](particle-filters.md) with 100 members and the EnKPF have their default
settings. Those, and the settings for 800 members, were chosen on other seeds. The filter of 800
inflates by `regularization`.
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
