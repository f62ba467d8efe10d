"""Whether a run's misfits are what its spread and observation errors say they should be."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from xda.diagnostics.reporting.finding import Finding
from xda.diagnostics.reporting.run_statistics import MisfitSeries, RunStatistics, pooled
from xda.obs.status import Status

LEAST_CYCLES, LEAST_VALUES = 3, 30
_BLOCKS, _CONFIDENCE = 8, 0.99
_BIAS = 0.25  # of the RMS departure
_MISFIT = 1.3  # RMS departure over its expected size, or the inverse
_TRUE_MISFIT = 2.0  # RMSE over spread, or the inverse
_DIVERGED, _TRULY_DIVERGED, _GROWTH = 1.5, 3.0, 2.0
_PERSISTENT = 0.3
_FALL = 3.0
_GAUSSIAN_MEDIAN = 0.6745  # of |x|

MORE_SPREAD = (
    "Add inflation or raise it (RTPS, MultiplicativeInflation or AdaptiveInflation), localise "
    "more tightly, or use more members."
)
_MORE_COVARIANCE = "Raise the background or model error covariance."


def can_judge(cycles: pd.DataFrame) -> bool:
    return len(cycles) >= LEAST_CYCLES and cycles["count"].sum() >= LEAST_VALUES


class _FitCheck:
    """The cycles of one series that follow the spin-up."""

    def __init__(self, stats: RunStatistics, series: MisfitSeries) -> None:
        self.stats, self.series, self.name = stats, series, series.name
        self.cycles = series.cycles.loc[stats.spin_up :]
        self.all = pooled(self.cycles)
        parts = np.array_split(np.arange(len(self.cycles)), min(_BLOCKS, len(self.cycles)))
        self.blocks = pd.DataFrame([pooled(self.cycles.iloc[part]) for part in parts])
        least = np.ceil(LEAST_VALUES / self.cycles["count"].mean())
        self.length = int(max(LEAST_CYCLES, least, len(self.cycles) // _BLOCKS))
        self.late = series.cycles.iloc[-self.length :]
        self.more_spread = MORE_SPREAD if stats.is_ensemble else _MORE_COVARIANCE

    def significant(self, statistic: Callable[[pd.DataFrame], pd.Series], scatter: float) -> bool:
        """Whether a statistic differs from 0 by more than chance.

        Misfits are correlated, so its uncertainty comes from how it varies between blocks of
        cycles, and is never less than that of independent values with this `scatter`.
        """
        with np.errstate(all="ignore"):
            values = statistic(self.blocks).clip(-1e150, 1e150)
        error = max(values.std() / np.sqrt(len(values)), scatter / np.sqrt(self.all["count"]))
        return abs(values.mean()) > stdtrit(len(values) - 1, (1 + _CONFIDENCE) / 2) * error

    def earlier(self, values: pd.Series) -> pd.Series:
        """Means over each stretch as long as the late one, and before it."""
        return values.iloc[: -self.length].rolling(self.length).mean().dropna()

    def found(self, kind: str, title: str, text: str, advice: str, **numbers: float) -> Finding:
        return Finding(
            kind, self.name, title, text, advice, {k: float(v) for k, v in numbers.items()}
        )

    def too_little_spread(self, text: str, **numbers: float) -> Finding:
        first, last = np.sqrt([self.series.cycles["spread"].iloc[0], pooled(self.late)["spread"]])
        if first < _FALL * last or not self.stats.is_ensemble:
            title = f"The spread of {self.name} is too small"
            return self.found("spread_too_small", title, text, self.more_spread, **numbers)
        say = self.series.amount
        text = f"It fell from {say(first)} to {say(last)}, and the error did not follow. {text}"
        title, numbers = f"The spread of {self.name} is collapsing", numbers | {"first": first}
        return self.found("collapse", title, text, self.more_spread, last=last, **numbers)

    def too_much_spread(self, text: str, **numbers: float) -> Finding:
        advice = "Lower the inflation, or the background or model error covariance."
        title = f"The spread of {self.name} is too large"
        return self.found("spread_too_large", title, text, advice, **numbers)


class AgainstObservations(_FitCheck):
    def __init__(self, stats: RunStatistics, series: MisfitSeries) -> None:
        super().__init__(stats, series)
        assert series.rows is not None
        rows = series.rows
        # A filter that has diverged rejects the very observations that would show it.
        codes = [Status[series.status.upper()], Status.BACKGROUND_CHECK]
        rows = rows.isel(obs=np.isin(rows["status"].values, codes))
        places = {
            name: column.values
            for name, column in rows.coords.items()
            if column.dtype.kind in "fiu" and name not in ("obs", "time", "cycle_time", "input_row")
        }
        sites = pd.util.hash_pandas_object(pd.DataFrame(places), index=False) if places else 0
        departure = (rows["value"] - rows["prior_mean"]).values
        expected = np.hypot(rows["error"].values, rows["prior_spread"].fillna(0).values)
        table = {"cycle": rows["cycle"].values, "value": rows["value"].values, "site": sites}
        self.table = pd.DataFrame(table | {"departure": departure, "expected": expected})

    def findings(self) -> Iterator[Finding]:
        if not self.stats.is_free and (diverged := self._divergence()):
            yield diverged
            late = pooled(self.late)
            if self.stats.is_ensemble and late["spread"] < late["error"]:
                error = self.series.amount(late["error"] ** 0.5)
                text = (
                    f"It is below the observation error of {error}, so the observations get too "
                    "little weight to bring the run back."
                )
                yield self.too_little_spread(text)
            return  # other statistics of a diverged run describe only the divergence
        mean, rms = self.all["mean"], np.sqrt(self.all["square"])
        if abs(mean) > _BIAS * rms and self.significant(lambda b: b["mean"], rms):
            yield self._bias(mean, rms)
        if not self.stats.is_free:
            yield from self._sizes()

    def _since(self, cycle: int) -> pd.DataFrame:
        return self.table[self.table["cycle"] >= cycle]

    def _divergence(self) -> Finding | None:
        sizes = self.table.assign(size=self.table["departure"].abs() / _GAUSSIAN_MEDIAN)
        by_cycle = sizes.groupby("cycle")["size"]
        length = min(self.length, by_cycle.ngroups)
        start = by_cycle.size().index[-length]
        late = sizes[sizes["cycle"] >= start]
        size, ratio = late["size"].median(), (late["size"] / late["expected"]).median()
        if not ratio > _DIVERGED + 3 / np.sqrt(len(late)):
            return None
        say, earlier = self.series.amount, self.earlier(by_cycle.median())
        has_spread = np.isfinite(self.all["spread"])
        before = earlier.min() if has_spread else earlier.median()
        variability = self._since(self.stats.spin_up)["value"].std()
        # Noise alone would make the departures as large as the observations vary, but not persist.
        useless = variability * (0.7 if _persistence(late) > _PERSISTENT else 1.2)
        text = (
            f"In the last {length} cycles the prior typically misses the observations by "
            f"{say(size)}, which is {ratio:.1f} times what "
            f"{'its spread and their errors' if has_spread else 'their errors'} allow. "
        )
        if size > _GROWTH * before:
            text += f"Earlier it missed them by {say(before)}."
        elif late["departure"].std() > useless:
            text += f"That is about as much as they vary ({say(variability)}), or more."
        else:
            return None
        advice = f"{self.more_spread} Check that the model is stable and the errors not too small."
        title = f"The run has diverged from the observations of {self.name}"
        return self.found("divergence", title, text, advice, misfit=size, ratio=ratio)

    def _bias(self, mean: float, rms: float) -> Finding:
        say = self.series.amount
        text = (
            f"The {self.all['count']:,.0f} observations lie {say(abs(mean))} "
            f"{'above' if mean > 0 else 'below'} the prior on average, which is "
            f"{abs(mean) / rms:.0%} of their RMS departure of {say(rms)}."
        )
        advice = (
            "Check their units, calibration and operator. If those are right the model drifts: "
            "correct it (BiasCorrected), or estimate the parameter at fault."
        )
        title = f"The observations of {self.name} and the prior differ by a bias"
        return self.found("bias", title, text, advice, bias=mean, rms=rms)

    def _sizes(self) -> Iterator[Finding]:
        say, total = self.series.amount, self.all
        error, spread = np.sqrt([total["error"], total["spread"]])
        scatter = np.sqrt(max(total["square"] - total["mean"] ** 2, 0))
        # A bias is a finding of its own.
        estimate = self.series.observation_error(self.stats.spin_up, bias=total["mean"])
        if np.isfinite(spread):
            # Through chi-square, so that the rows with the largest errors do not decide alone.
            ratio = np.sqrt(total["chi"]) * scatter / (np.sqrt(total["square"]) or 1)
            expected = say(np.hypot(error, spread))
            text = f"their errors ({say(error)}) and the spread ({say(spread)}) predict {expected}"
            certain = self.significant(lambda b: np.log(b["chi"]), np.sqrt(2))
        else:
            ratio, text = estimate / error, f"their errors are given as {say(error)}"
            certain = self.significant(lambda b: np.log(b["square"] / b["error"]), np.sqrt(2))
        if not certain or not (ratio > _MISFIT or ratio < 1 / _MISFIT):
            return
        count = f"{total['count']:,.0f}"
        text = f"The {count} observations scatter about the prior by {say(scatter)}, but {text}."
        numbers = {"ratio": ratio, "scatter": scatter, "error": error, "spread": spread}
        persistence = _persistence(self._since(self.stats.spin_up))
        if ratio > 1 and np.isfinite(spread) and persistence > _PERSISTENT:
            text += (
                f" Departures at one place persist from cycle to cycle (correlation "
                f"{persistence:.2f}), which points to the forecast and not to noise."
            )
            yield self.too_little_spread(text, **numbers)
        elif ratio < 1 and scatter >= error:
            if np.isfinite(spread):
                yield self.too_much_spread(text, **numbers)
        else:
            yield self._errors(ratio > 1, text, estimate, numbers)

    def _errors(
        self, small: bool, text: str, estimate: float, numbers: dict[str, float]
    ) -> Finding:
        advice = f"{'Raise' if small else 'Lower'} their `error`"
        if np.isfinite(estimate):
            advice += f" to about {self.series.amount(estimate)} (the Desroziers estimate)"
        advice += ", and run again."
        if small:
            advice += (
                " It must include what the grid cannot represent. If you trust it, the prior is "
                "less certain than it claims: raise the spread instead."
            )
        word = "small" if small else "large"
        title = f"The observation errors of {self.name} look too {word}"
        return self.found(f"errors_too_{word}", title, text, advice, estimate=estimate, **numbers)


class AgainstTruth(_FitCheck):
    def findings(self) -> Iterator[Finding]:
        if self.stats.is_free:
            return
        say, late = self.series.amount, pooled(self.late)
        error, spread = np.sqrt([late["square"], late["spread"]])
        earlier = self.earlier(self.series.cycles["square"]) ** 0.5
        before = earlier.min() if np.isfinite(spread) else earlier.median()
        if error > _GROWTH * before and error > _TRULY_DIVERGED * np.nan_to_num(spread, nan=before):
            text = f"Its RMSE has grown from {say(before)} to {say(error)}"
            text += f", while its spread is {say(spread)}." if np.isfinite(spread) else "."
            title = f"The analysis of {self.name} has diverged from the truth"
            yield self.found("divergence", title, text, self.more_spread, rmse=error, before=before)
            return
        mean, (error, spread) = self.all["mean"], self.all[["square", "spread"]] ** 0.5
        # The error of a few numbers, such as parameters, is one draw that lasts for many cycles.
        limit = _TRUE_MISFIT if self.cycles["count"].mean() >= 10 else _TRULY_DIVERGED
        large = abs(mean) > error / 2 and not abs(mean) < limit * spread
        if large and self.significant(lambda b: b["mean"], error):
            text = (
                f"It lies {say(abs(mean))} {'above' if mean > 0 else 'below'} the truth on "
                f"average, and its RMSE is {say(error)}."
            )
            advice = "Look for a bias in the observations, and for a drift of the model."
            title = f"The analysis of {self.name} is biased"
            yield self.found("bias", title, text, advice, bias=mean, rmse=error)
        elif self.significant(lambda b: np.log(b["square"] / b["spread"]), np.sqrt(2)):
            text = f"Against the truth, its RMSE is {say(error)} and its spread {say(spread)}."
            if error > limit * spread:
                yield self.too_little_spread(text, rmse=error, spread=spread)
            elif limit == _TRUE_MISFIT and spread > limit * error:
                yield self.too_much_spread(text, rmse=error, spread=spread)


def _persistence(table: pd.DataFrame) -> float:
    """The correlation of each departure with the one before at its place; NaN with few pairs."""
    departures = table.groupby(["site", "cycle"])["departure"].first()
    pairs = pd.concat([departures, departures.groupby("site").shift()], axis=1).dropna()
    return pairs.corr(min_periods=LEAST_VALUES).to_numpy()[0, 1]
