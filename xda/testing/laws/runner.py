"""Drawing cases, running them, and reducing a failure to the options that it needs."""

import traceback
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache

import dask

import xda
from xda.engine.method import Method
from xda.errors import SettingsError, XdaError, suggest
from xda.kernels.random import generator
from xda.settings import names, whole_number
from xda.testing.laws import catalogue
from xda.testing.laws.catalogue import Subject, UndrawableError, build, own_cutoff, traits
from xda.testing.laws.checks import CHECKS, LAWS
from xda.testing.laws.exemptions import EXEMPTIONS, KNOWN_FAULTS, matches
from xda.testing.laws.problems import OPTIONS, Problem, coupled_problem, plain_problem
from xda.testing.laws.results import Trial, VacuousError, ViolationError, solve

_AGREEMENTS = ("exact", "moments", "mean", "distribution")  # from the strictest
_ROUNDING, _ITERATED = 1e-7, 2e-3  # of a spread; the second for methods that stop at a tolerance


class LawError(XdaError, AssertionError):
    """A method that breaks a law."""


def check_method(
    method: Subject,
    *,
    laws: Sequence[str] | None = None,
    cases: int = 2,
    seed: int = 0,
    options: Sequence[str] | None = None,
    skip: Sequence[str] = (),
) -> dict[str, dict[str, int]]:
    """Check that a method obeys the laws, and raise an XdaError that describes the first failure.

    Each case is a small random problem with a random mix of options. A failure names the law, the
    fewest options that show it, its size, and the call that repeats it.

    Args:
        method: A class, whose settings are then drawn by the names of its fields; or an instance,
            which keeps its own, apart from covariances and static ensembles.
        laws: Names of laws, or of single checks; by default all.
        cases: How many to run for each check.
        seed: That of the first case. The others count up from it.
        options: The options of every case, in place of random ones.
        skip: Laws or checks that do not apply to this method.

    Returns:
        For each check, how many cases "passed", and how many were "refused" by xda, "vacuous",
        "exempt" or a "known fault", and so tried again with fewer options. A check that means
        nothing for the method is "irrelevant".
    """
    if not issubclass(method if isinstance(method, type) else type(method), Method):
        raise SettingsError(f"check_method needs a method or its class, not {method!r}.")
    whole_number("cases", cases, 1)
    whole_number("seed", seed, 0)
    skipped, tally = selected(skip), {}
    for check in (each for each in selected(LAWS if laws is None else laws) if each not in skipped):
        outcomes: Counter[str] = Counter()
        for number in range(seed, seed + cases):
            for outcome in attempts(drawn(method, check, number, options), options is None):
                if outcome.kind == "failed":
                    raise LawError(str(reduced(outcome)))
                outcomes[outcome.kind] += 1
        tally[check] = dict(outcomes)
    return tally


def selected(laws: Sequence[str]) -> list[str]:
    """The checks that some names of laws or of checks stand for."""
    for name in set(names(laws)) - {*LAWS, *CHECKS}:
        raise SettingsError(f"{name!r} is no law or check. {suggest(name, [*LAWS, *CHECKS], 60)}")
    return [name for name, check in CHECKS.items() if {name, check.law} & set(names(laws))]


@dataclass(frozen=True)
class Case:
    subject: Subject
    check: str
    seed: int
    options: frozenset[str]

    @property
    def kind(self) -> type:
        return self.subject if isinstance(self.subject, type) else type(self.subject)

    @property
    def needs(self) -> set[str]:
        return _needs_of_class(self.kind) if self.subject is self.kind else _needs(self.subject)

    def problem(self) -> Problem:
        options = {*self.options, *CHECKS[self.check].always.split(), *self.needs}
        if sizes := CHECKS[self.check].plain:
            return plain_problem(self.seed, options, own_cutoff(self.subject), *sizes)
        return coupled_problem(self.seed, options, own_cutoff(self.subject))

    def without(self, options: Collection[str]) -> "Case":
        return replace(self, options=self.options - set(options))


@dataclass(frozen=True)
class Outcome:
    """`kind` is "passed", "failed", or one of those that `check_method` counts."""

    case: Case
    kind: str
    message: str = ""

    def __str__(self) -> str:
        case, name = self.case, self.case.kind.__name__
        try:
            method = repr(build(case.subject, case.problem()))
        except Exception:  # which the message then describes
            method = name
        subject, options = (
            name if isinstance(case.subject, type) else "method",
            sorted(case.options),
        )
        return (
            f"{name} breaks the law {CHECKS[case.check].law!r}, in the check {case.check!r}. "
            f"{self.message}\n  method: {method}\n  options: {', '.join(options) or 'none'}\n"
            f"  repeat: check_method({subject}, laws=[{case.check!r}], cases=1, seed={case.seed}, "
            f"options={options})"
        )


def drawn(subject: Subject, check: str, seed: int, options: Sequence[str] | None = None) -> Case:
    """A case with the given options, or with a random mix."""
    of_method, inner = catalogue.method_options(), catalogue.inner_methods()
    if options is not None:
        for name in set(names(options)) - {*(known := [*OPTIONS, *of_method, *inner])}:
            raise SettingsError(f"options: {name!r} is unknown. {suggest(name, known, 100)}")
        return Case(subject, check, seed, frozenset(names(options)))
    case, rule = Case(subject, check, seed, frozenset()), CHECKS[check]
    random = generator(seed, "options", check, case.kind.__name__)
    share = 0.5 if rule.only else random.choice([0.1, 0.2, 0.35])
    likelier = {"horizontal": 0.7, "strong": 0.5, "lazy": 0.1}
    pool = [*OPTIONS, *(of_method if isinstance(subject, type) else ["strong"])]
    chosen = {name for name in pool if random.random() < likelier.get(name, share)}
    chosen = chosen & set(rule.only.split()) if rule.only else chosen - set(rule.never.split())
    if isinstance(subject, type) and {"method", "methods"} & catalogue.fields_of(subject).keys():
        filters = [name for name in inner if getattr(getattr(xda, name), "is_linear", False)]
        chosen.add(str(random.choice(filters if random.random() < 0.8 else inner)))
    return replace(case, options=frozenset(catalogue.pertinent(subject, chosen)))


def attempts(case: Case, retry: bool = True, known_faults: bool = False) -> Iterator[Outcome]:
    """A case, then ever simpler ones, until one passes or fails.

    It is a failure if even the simplest is refused or vacuous, since the law was never tested.
    """
    random = generator(case.seed, "simpler", case.check)
    while True:
        outcome = run(case, known_faults)
        is_last = not (retry and case.options)
        if is_last and outcome.kind in ("refused", "vacuous"):
            message = f"It could not be tested, as the case was {outcome.kind}: {outcome.message}"
            outcome = Outcome(case, "failed", message)
        yield outcome
        if is_last or outcome.kind in ("passed", "failed", "irrelevant"):
            return
        options = sorted(case.options)
        blamed = [name for name in options if name in outcome.message]
        dropped = random.choice(blamed or options, 1 if blamed else 1 + len(options) // 4, False)
        case = case.without(dropped.tolist())


def run(case: Case, known_faults: bool = False) -> Outcome:
    """With `known_faults`, the cases that are known to fail run too."""
    try:
        problem = case.problem()
        own = traits(build(case.subject, problem))
        own |= problem.options & {*OPTIONS, "one_way", "own_inflation"}
        own |= {"needs_cycle"} if "cycled" in case.needs else set()
        own |= set() if isinstance(case.subject, type) else {"instance"}
        if not matches(CHECKS[case.check].concerns, own):
            return Outcome(case, "irrelevant")
        lists = {"exempt": EXEMPTIONS, "known fault": [] if known_faults else KNOWN_FAULTS}
        agreement = "exact"
        for kind, rule in ((k, r) for k in lists for r in lists[k] if r.covers(case.check, own)):
            if rule.agreement is None:
                return Outcome(case, kind, rule.when)
            agreement = max(agreement, rule.agreement, key=_AGREEMENTS.index)
        if agreement == "distribution" and case.check != "rechunk":  # which takes many analyses
            problem = replace(problem, options=problem.options - {"lazy"})
        tolerance = _ITERATED if own & {"Variational", "ImplicitPF"} else _ROUNDING
        random = generator(case.seed, "check", case.check)
        trial = Trial(case.subject, problem, random, own_cutoff(case.subject), agreement, tolerance)
        with dask.config.set(scheduler="synchronous"):
            CHECKS[case.check].function(trial)
    except UndrawableError:
        raise
    except XdaError as error:
        return Outcome(case, "refused", str(error))
    except VacuousError as error:
        return Outcome(case, "vacuous", str(error))
    except ViolationError as error:
        return Outcome(case, "failed", str(error))
    except Exception as error:
        where = traceback.extract_tb(error.__traceback__)[-1]
        return Outcome(case, "failed", f"It raised {error!r} at {where.filename}:{where.lineno}.")
    return Outcome(case, "passed")


def reduced(failure: Outcome, known_faults: bool = False) -> Outcome:
    """The failure, without the options that it does not need."""
    size = len(failure.case.options)
    while size:
        options = sorted(failure.case.options)
        for first in range(0, len(options), size):
            simpler = run(failure.case.without(options[first : first + size]), known_faults)
            failure = simpler if simpler.kind == "failed" else failure
        size = min(size // 2, len(failure.case.options))
    return failure


def _needs(subject: Subject) -> set[str]:
    """The options that a method cannot do without: a tree, or a run in place of `analyze`."""
    if subject is xda.Coupled or isinstance(subject, xda.Coupled):
        return {"tree"}
    problem = plain_problem(0, (), own_cutoff(subject), 4)
    if (method := build(subject, problem)).runs_model:
        try:
            solve(method, problem)
        except SettingsError:
            return {"cycled"}
    return set()


_needs_of_class: Callable[[type], set[str]] = cache(_needs)
