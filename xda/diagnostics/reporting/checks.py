"""Every check of a run, and those that need only its counts."""

from collections.abc import Iterator

import numpy as np
from scipy.special import bdtrc

from xda.cycling.watch import run_faults
from xda.diagnostics.reporting import fit
from xda.diagnostics.reporting.finding import Finding, Findings
from xda.diagnostics.reporting.run_statistics import MisfitSeries, RunStatistics
from xda.diagnostics.reporting.sample import MOST_QUANTITIES
from xda.engine import notices
from xda.obs.status import Status

KINDS = (
    "unused",
    "misfit",
    "initial_time",
    "divergence",
    "collapse",
    "dropped_members",
    "skipped_points",
    "rejections",
    "unusable",
    "bias",
    "errors_too_small",
    "errors_too_large",
    "spread_too_small",
    "spread_too_large",
)
_OF_FIT = KINDS[KINDS.index("bias") :]
_REJECTED, _UNUSABLE, _VANISHED = 0.1, 0.25, 1e-4
_ON_PURPOSE = [Status.DUPLICATE, Status.THINNED, Status.SUPEROBBED]
_REMEDIES = {k: v for k, v in notices.REMEDIES.items() if k is not Status.BACKGROUND_CHECK}


def check(stats: RunStatistics) -> Findings:
    found = [*_dropped(stats), *_skipped(stats), *_unusable(stats)]
    unjudged = []
    for series in stats.observed:
        found += _rejections(stats, series)
    for series in (*stats.observed, *stats.verified):
        fit_check = fit.AgainstTruth if series.rows is None else fit.AgainstObservations
        if fit.can_judge(series.cycles.loc[stats.spin_up :]):
            found += fit_check(stats, series).findings()
        else:
            against = "the truth" if series.rows is None else "observations"
            unjudged.append(f"{series.name} against {against}")
    # A bias adds error that no spread covers, and more spread is not its cure.
    biased = {each.subject for each in found if each.kind == "bias"}
    narrow = ("collapse", "spread_too_small")
    found = [each for each in found if each.kind not in narrow or each.subject not in biased]
    gross = run_faults(stats.run, stats.sample.rows, stats.sample.rows["cycle"].values)
    # What they explain would only lead away from them.
    unusable = {each.subject for each in gross if each.kind == "unused"}
    far_off = {each.subject for each in gross if each.kind == "misfit"}
    found = [
        each
        for each in found
        if not (each.kind == "unusable" and unusable & {"", each.subject})
        and not (each.kind in _OF_FIT and each.subject in far_off)
    ]
    once: dict[tuple[str, str], Finding] = {}
    for each in (*gross, *_vanished(stats), *found):
        once.setdefault((each.kind, each.subject), each)
    ordered = sorted(once.values(), key=lambda each: KINDS.index(each.kind))
    return Findings(ordered, _not_checked(stats, unjudged))


def _not_checked(stats: RunStatistics, unjudged: list[str]) -> Iterator[str]:
    if unjudged:
        yield (
            f"Divergence, bias, spread and errors of {', '.join(unjudged)}: these need "
            f"{fit.LEAST_CYCLES} cycles and {fit.LEAST_VALUES} values after the spin-up."
        )
    if stats.is_free:
        yield "Divergence, spread and observation errors: a free run assimilates nothing."
    if stats.sample.counts.empty:
        yield "The fit to observations: no window holds one. Check their times against the run's."
    if (more := len(stats.sample.counts) - MOST_QUANTITIES) > 0:
        yield f"The {more:,} rarest quantities: only {MOST_QUANTITIES} are judged."
    if more := len(stats.all_variables) - len(stats.variables):
        yield f"The fields of {more:,} variables: only {', '.join(stats.variables)} are read."
    if stats.truth is not None:
        if lacking := [name for name in stats.variables if name not in stats.with_truth]:
            yield f"The errors of {', '.join(lacking)}: the truth has no such variable."


def _dropped(stats: RunStatistics) -> Iterator[Finding]:
    if "dropped" not in stats.counts:
        return
    flags = stats.counts["dropped"].values != 0
    if len(lost := np.flatnonzero(flags.any(axis=0))):
        labels, total = stats.counts["member"].values, flags.shape[1]
        named = [f"{labels[i]} in {stats.when(int(flags[:, i].argmax()))}" for i in lost[:8]]
        yield Finding(
            "dropped_members",
            "",
            f"{len(lost)} of {total} members {'was' if len(lost) == 1 else 'were'} dropped",
            f"The model gave no forecast for member {', '.join(named)}{' …' * (len(lost) > 8)}.",
            "Read the model's logs of those cycles. If increments upset it, try `bounds` or IAU.",
            {"dropped": len(lost), "members": total},
        )


def _skipped(stats: RunStatistics) -> Iterator[Finding]:
    skipped = stats.counts["skipped"].values
    if len(affected := np.flatnonzero(skipped.any(axis=0))):
        names = ", ".join(map(str, stats.counts["variable"].values[affected[:8]]))
        names += f" and {len(affected) - 8} more" * (len(affected) > 8)
        totals = skipped.sum(axis=1)
        cycles, most = np.flatnonzero(totals), int(totals.max())
        yield Finding(
            "skipped_points",
            names,
            f"Points of {names} were not analysed",
            f"Up to {most:,} were missing in some members, or unfit for a logarithm, in "
            f"{len(cycles):,} of {len(totals):,} cycles, first in {stats.when(cycles[0])}.",
            "Look for NaN in the model's output, and for values that are not positive under `log`.",
            {"most": most, "cycles": len(cycles)},
        )


def _unusable(stats: RunStatistics) -> Iterator[Finding]:
    for name, row in stats.sample.counts.head(MOST_QUANTITIES).iterrows():
        lost = row[row.index.isin(list(_REMEDIES)) & (row > 0)].sort_values(ascending=False)
        offered = row.drop(_ON_PURPOSE, errors="ignore").sum()
        if lost.sum() > _UNUSABLE * offered:
            reasons = ", ".join(f"{count:,} {Status(code).label}" for code, count in lost.items())
            yield Finding(
                "unusable",
                str(name),
                f"{lost.sum() / offered:.0%} of the observations of {name} could not be used",
                f"Of {offered:,}: {reasons}.",
                _REMEDIES[lost.index[0]],
                {"unusable": int(lost.sum()), "observations": int(offered)},
            )


def _rejections(stats: RunStatistics, series: MisfitSeries) -> Iterator[Finding]:
    assert series.rows is not None
    status = series.rows["status"].values[series.rows["cycle"].values >= stats.spin_up]
    rejected = int((status == Status.BACKGROUND_CHECK).sum())
    checked = rejected + int(np.isin(status, [Status.USED, Status.PASSIVE]).sum())
    if rejected > _REJECTED * checked and bdtrc(rejected - 1, checked, _REJECTED / 2) < 0.01:
        yield Finding(
            "rejections",
            series.name,
            f"The background check rejects {rejected / checked:.0%} of {series.name}",
            f"{rejected:,} of {checked:,} observations after the spin-up were too far from the "
            "prior. With the right errors and spread, a check at 3 rejects 0.3%.",
            "See in the coverage plot whether they cluster, and check their units. If they are "
            "good, raise their errors or the spread, or loosen `background_check`.",
            {"rejected": rejected, "checked": checked},
        )


def _vanished(stats: RunStatistics) -> Iterator[Finding]:
    """Members that have become one state. That is a fault even while the state is right."""
    if not stats.is_ensemble:
        return
    ends = {n: (a, b) for n, (a, b) in stats.spread_change.items() if b < _VANISHED * a}
    for series in stats.observed:
        spread, error = (np.sqrt(series.cycles[key].to_numpy()) for key in ("spread", "error"))
        if len(spread) and (spread <= _VANISHED * error).all():
            ends[series.name] = spread[0], spread[-1]
    for name, (first, last) in ends.items():
        yield Finding(
            "collapse",
            name,
            f"The spread of {name} has vanished",
            f"It was {first:.3g} in the first cycle and is {last:.3g} now, so observations "
            "can no longer change it.",
            "Make sure that the members differ. Keep them apart with AdditiveInflation, "
            "model noise or, for particles, jitter.",
            {"first": first, "last": last},
        )
