"""The laws, and the checks that each is made of."""

from collections.abc import Callable
from dataclasses import dataclass

from xda.testing.laws import invariances as same, properties as true
from xda.testing.laws.results import Trial


@dataclass(frozen=True)
class Check:
    """One way to break a law.

    Attributes:
        always: The options that it needs.
        never: Those that it cannot take.
        only: If given, the only others that it takes, besides the choice of an inner method.
        plain: If given, the members and windows of a problem of four columns, which it takes.
        concerns: The traits of the methods that it means something for, as in an exemption.
    """

    law: str
    function: Callable[[Trial], None]
    always: str = ""
    never: str = ""
    only: str | None = None
    concerns: str = ""
    plain: tuple[int, int] | None = None


_PLAIN = "parameter tree strong"
_ALL = [
    Check("layout", same.reorder_variables),
    Check("layout", same.reorder_dimensions),
    Check("layout", same.reorder_levels),
    Check("layout", same.reorder_components, always="tree"),
    Check("layout", same.rechunk),
    Check("order", same.reorder_observations),
    Check("order", same.reorder_members),
    Check("unused", same.add_missing),
    Check("unused", same.add_rejected, concerns="!refuses_background_check"),
    Check("unused", same.add_passive),
    Check("unused", same.add_outside),
    Check("unused", same.add_out_of_reach, always="horizontal rank", concerns="horizontal"),
    Check("independence", same.add_variable),
    Check("independence", same.add_region),
    Check("independence", same.add_component),
    Check("independence", same.variable_stays_uncorrelated),
    Check("independence", same.component_stays_uncorrelated),
    Check("operators", same.point_operator, never="hx"),
    Check("operators", same.function_operator, never="hx"),
    Check(
        "operators", same.given_hx, never="hx cycled window", concerns="!refuses_hx !needs_cycle"
    ),
    Check("units", same.state_units),
    Check("units", same.observation_units),
    Check("units", same.level_units),
    Check("units", same.shift_longitude),
    Check("cycling", same.chain_of_runs, always="cycled"),
    Check("cycling", same.by_hand, always="cycled", never="window", concerns="!needs_cycle"),
    Check("cycling", same.resumed_run, always="cycled"),
    Check("cycling", same.fresh_draws),
    Check("reports", true.posterior_at_observations),
    Check("reports", true.recorded_moments, always="cycled"),
    Check("reports", true.status),
    Check("reports", true.counts),
    Check("reports", true.converged, concerns="Variational"),
    Check("reports", true.variance_kept, always="cycled rank", concerns="rank"),
    Check(
        "spread",
        true.unobserved_spread,
        "cycled",
        only=f"{_PLAIN} horizontal AdaptiveInflation",
        plain=(100, 500),
    ),
    Check("kalman", true.kalman_filter, only=f"{_PLAIN} cycled", plain=(400, 1)),
    Check("spoilt", true.nan_member),
    Check("spoilt", true.nan_sample, never="spatial", concerns="ensemble"),
    Check("spoilt", true.member_outside_domain),
]
CHECKS = {check.function.__name__: check for check in _ALL}
LAWS = list(dict.fromkeys(check.law for check in _ALL))
