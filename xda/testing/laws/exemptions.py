"""Where a law cannot hold, and where it should but does not yet."""

from collections.abc import Collection
from dataclasses import dataclass


@dataclass(frozen=True)
class Exemption:
    """Some checks, the cases that they spare, and why.

    Attributes:
        when: Traits that a case must all have: options of the problem, classes in the method, and
            its settings that are not at their defaults. "a|b" is either, and "!a" its absence.
        agreement: What must still agree, as in `Trial`; None if nothing need.
    """

    checks: str
    when: str
    agreement: str | None
    reason: str

    def covers(self, check: str, traits: Collection[str]) -> bool:
        return check in self.checks.split() and matches(self.when, traits)


def matches(condition: str, traits: Collection[str]) -> bool:
    return all(
        any((each.lstrip("!") in traits) != each.startswith("!") for each in term.split("|"))
        for term in condition.split()
    )


def _independence(when: str, agreement: str | None, reason: str) -> list[Exemption]:
    """For what is added, wherever nothing keeps its observations from the rest."""
    return [
        Exemption(check, f"{when} {mixed}", agreement, reason) for check, mixed in _MIXED.items()
    ]


_MIXED = {
    "add_variable": "!by_variable",
    "add_region": "!horizontal",
    "add_component": "strong|ParticleMethod !by_variable",
}
_ADDED = " ".join(_MIXED)
_UNCORRELATED = "variable_stays_uncorrelated component_stays_uncorrelated"
_LOCAL = "horizontal|vertical|by_variable"
_RESAMPLES = "ParticleMethod|LocalPF"
_NOISE = "AdditiveInflation|ProposalFilter"
_CHANCE = "Random draws leave chance correlations between independent things."
_BY_INDEX = "White noise is keyed by the index of a point, which changes."
_ROTATED = "A rotation keeps covariances, but not those of logarithms or of clamped values."

# What follows from a method's mathematics, or from what a setting is defined to do.
EXEMPTIONS = [
    Exemption("reorder_dimensions reorder_levels add_region", _NOISE, "distribution", _BY_INDEX),
    Exemption(
        "reorder_variables reorder_components add_variable state_units", "ProposalFilter",
        "distribution", "Its noise is keyed by the modes of the model error, which change.",
    ),
    Exemption(
        "reorder_observations", "SerialMethod", "moments",
        "A serial filter's square root depends on the order. Its mean and covariance do not.",
    ),
    Exemption(
        "reorder_observations", "SerialMethod log|bounds|RTPP|AdditiveInflation", None,
        "These act on single members, and so carry the serial square root into the moments.",
    ),
    Exemption(
        "reorder_observations", "SerialMethod variables cycled", None,
        "The square root decides the next covariance with a variable that is not analysed.",
    ),
    Exemption(
        "reorder_observations", "SerialMethod one_way cycled", None,
        "Components that see other observations get other roots, which decide their covariance.",
    ),
    Exemption(
        "reorder_observations", f"SerialMethod|LocalPF {_LOCAL}", None,
        "Tapered serial updates do not commute.",
    ),
    Exemption(
        "reorder_observations", "LocalPF time", None,
        "With any localisation observations take turns, and resamplings do not commute.",
    ),
    Exemption(
        "reorder_observations", "SerialMethod IAU", None,
        "A forcing moves the members by other than their weights, so the square root matters.",
    ),
    Exemption("reorder_members", _RESAMPLES, "distribution", "Resampling goes by position."),
    Exemption(
        "add_out_of_reach", "parameter", None,
        "A parameter has no position, so no observation is out of its reach.",
    ),
    *_independence("max_observations", None, "The new observations take the places of others."),
    *_independence("parameter horizontal", None, "It is estimated at the new places too."),
    Exemption("add_region", "parameter EnKF|AdditiveInflation", "distribution", _CHANCE),
    Exemption(
        "add_region", "parameter LocalPF|AdaptiveInflation", None,
        "Its copies and its factor are averaged over all observed places, the new ones too.",
    ),
    *_independence("AdaptiveInflation", None, "The factor is learnt from all that are in reach."),
    *_independence("EnKPF|LocalPF|EWPF", None, "It tempers by the weights of all observations."),
    *_independence("ParticleMethod !threshold", None, "All observations decide when it resamples."),
    *_independence("ProposalFilter", None, "The new observations make its weights more uneven."),
    *_independence("ParticleMethod|AdditiveInflation", "distribution", _CHANCE),
    *_independence("EnKF cycled", "distribution", _CHANCE),
    *_independence("rotate log|bounds cycled", "distribution", _ROTATED),
    Exemption(f"{_ADDED} {_UNCORRELATED}", "rank", None, "All variables compete for the modes."),
    Exemption(
        _ADDED, "ObservationImpact RTPS|RTPP|MinimumSpread|capped|when|GainMethod|variables", None,
        "Its gain is then a fit, and what that misses of the whole change is shared among all.",
    ),
    Exemption(_ADDED, "RunningInPlace", None, "It stops by the misfit of all observations."),
    Exemption(_UNCORRELATED, f"AdditiveInflation|EnKF|{_RESAMPLES}", "distribution", _CHANCE),
    Exemption(_UNCORRELATED, "rotate log|bounds cycled", "distribution", _ROTATED),
    Exemption(
        _UNCORRELATED, "Var4D|GaussianFilter cycled", None, "Its run has no members to correlate."
    ),
    Exemption(
        "add_component reorder_components component_stays_uncorrelated",
        "Var4D|GaussianFilter|ObservationImpact cycled", None,
        "It has one covariance, adjoint or norm, and so refuses to cycle a tree.",
    ),
    Exemption(
        "point_operator function_operator", "ImplicitPF|WEnKF", "distribution",
        "With an operator it takes a share of its draws from the model error alone.",
    ),
    Exemption(
        "function_operator", "ObservationImpact variables", None,
        "A function may read what is not analysed, and the gain is then a fit.",
    ),
    Exemption(
        "add_component", "LocalPF hx layer", None,
        "A tree gets the operator in place of hx=. Merging H(x) only nears H of the merged state.",
    ),
    Exemption(
        "given_hx", "SerialMethod|LocalPF|localize by_variable layer", None,
        "It tapers between observations by the variables that they read, which hx= does not tell.",
    ),
    Exemption(
        "given_hx", "own_inflation layer", None,
        "Each variable has its own inflation, and hx= does not tell which an average reads.",
    ),
    Exemption(
        "given_hx", "log MultiplicativeInflation !when", None,
        "H of a field whose logarithm is inflated cannot be found from H(x) alone.",
    ),
    Exemption(
        "shift_longitude", f"EnKF|WEnKF|{_RESAMPLES}", "distribution",
        "An observation's draws are keyed by its place, which changes.",
    ),
    Exemption(
        "shift_longitude", "SpatialCovariance", None,
        "Its correlation is approximated on a lattice that is fixed to the globe.",
    ),
    Exemption(
        "state_units", "instance AdditiveInflation|MinimumSpread|noise", None,
        "Its own settings are in the state's units.",
    ),
    Exemption(
        "by_hand", "MultiplicativeInflation|AdditiveInflation !everywhere", None,
        "By default these reach unobserved points in `analyze`, and not in `cycle`.",
    ),
    Exemption(
        "by_hand", "ParticleMethod !jitter !regularization", None,
        "By default copies get jitter in `cycle`, and not in `analyze`.",
    ),
    Exemption(
        "chain_of_runs by_hand", "GaussianFilter", None,
        "It carries a covariance, which only a store takes from one run to the next.",
    ),
    Exemption(
        "chain_of_runs", "Var4D lag", None,
        "It carries a trajectory, which only a store takes from one run to the next.",
    ),
    Exemption(
        "chain_of_runs by_hand", "instance AdaptiveInflation", None,
        "Each run would need the learnt factor as `initial`.",
    ),
    Exemption(
        "posterior_at_observations", "IAU", None,
        "They are defined to be of the analysis, and the state is where the forced model arrives.",
    ),
    Exemption(
        "posterior_at_observations kalman_filter", "OI|EnOI|Var3D|Var4D", "mean",
        "It has a prescribed covariance, and only shifts the members.",
    ),
    Exemption(
        "posterior_at_observations", "hx AdditiveInflation when !cycled", "mean",
        "H of the noise that is added to the posterior cannot be found from H(x) alone.",
    ),
    Exemption(
        "posterior_at_observations", "hx AdditiveInflation when log !cycled", None,
        "Noise that is added to a logarithm moves the mean too.",
    ),
    Exemption(
        "counts", "IAU|Iterated|Var4D", "mean",
        "The model runs again, and carries the increment to points that no observation reached.",
    ),
    Exemption(
        "counts", "rotate log", "mean",
        "A rotation of logarithms moves the mean also of points that no observation reached.",
    ),
    Exemption("kalman_filter", "DEnKF", "mean", "Half the gain leaves K H P H' K' / 4 too much."),
    Exemption(
        "kalman_filter", "HybridGain !background", None,
        "Its variational step takes the observations that the filter has already used.",
    ),
    Exemption(
        "kalman_filter", f"instance Inflation|{_LOCAL}|max_observations|rank", None,
        "Inflation, localisation and truncation are departures from the Kalman filter.",
    ),
    Exemption(
        "unobserved_spread", "instance MultiplicativeInflation|AdditiveInflation !capped", None,
        "A fixed inflation grows whatever nothing damps.",
    ),
    Exemption(
        "unobserved_spread", _RESAMPLES, "distribution",
        "Each weighing changes any variance by chance, by about sqrt(2 / effective size). With a "
        "wrong model, 100 particles end with 0.0001 to 5 times their spread.",
    ),
    Exemption(
        "unobserved_spread", "WEnKF|ImplicitPF", None,
        "Its weights are uneven in every cycle, so even 1,000 members may keep only 0.3 of it.",
    ),
    Exemption(
        "kalman_filter", "EWPF", None,
        "Equal weights are reached by going past the best fit, here by 0.2 spreads in the mean.",
    ),
    Exemption(
        _UNCORRELATED, "EWPF", None,
        "One step length serves all that a particle observes, which correlates it by up to 0.7.",
    ),
    Exemption("unobserved_spread", "Var4D", None, "It has no spread."),
]  # fmt: skip

# What xda gets wrong. Delete each with its fault; `ci/laws.py --known-faults` shows them.
KNOWN_FAULTS: list[Exemption] = []
