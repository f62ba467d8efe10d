"""A slice of the laws, and wrong methods that they must catch. `ci/laws.py` is the long run."""

import re
from dataclasses import dataclass

import numpy as np
import pytest

import xda
from xda.covariance.inflation import Inflation
from xda.engine.method import Method
from xda.extend import Inflations, Taper, TransformMethod, etkf_weights
from xda.testing import check_method
from xda.testing.laws import catalogue, runner
from xda.testing.laws.checks import CHECKS
from xda.testing.laws.exemptions import EXEMPTIONS, KNOWN_FAULTS
from xda.testing.laws.problems import OPTIONS

METHODS = catalogue.exported(Method)
QUICK = ["reorder_levels", "add_passive", "state_units", "reorder_members", "point_operator"]


@pytest.mark.parametrize("check", [name for name in CHECKS if name != "unobserved_spread"])
def test_each_check_on_one_method(check):
    method = {"variance_kept": xda.CDKF, "nan_sample": xda.EnOI, "converged": xda.Var3D}
    (tally,) = check_method(method.get(check, xda.LETKF), laws=[check], cases=1).values()
    assert tally.get("passed") or (check == "converged" and tally["known fault"])


@pytest.mark.parametrize("name", METHODS)
def test_each_method_in_one_check(name):
    check = QUICK[list(METHODS).index(name) % len(QUICK)]
    if "particle" in METHODS[name].__module__:  # for which most of these take many seeds
        check = "add_passive"
    assert check_method(METHODS[name], laws=[check], cases=1)[check]["passed"] == 1


def test_impacts_through_an_operator_are_localised_by_its_variable():
    options = ["EnKF", "by_variable"]
    tally = check_method(xda.ObservationImpact, laws=["point_operator"], cases=1, options=options)
    assert tally == {"point_operator": {"passed": 1}}


def test_an_added_variable_leaves_what_another_component_observes():
    options = ["by_variable", "strong", "tree"]
    tally = check_method(xda.LocalPF, laws=["add_variable"], cases=1, seed=23, options=options)
    assert tally == {"add_variable": {"passed": 1}}


def test_adaptive_inflation_leaves_what_is_not_observed():
    tally = check_method(xda.ETKF, laws=["spread"], cases=1, options=["AdaptiveInflation"])
    assert tally == {"unobserved_spread": {"passed": 1}}


@dataclass(frozen=True)
class Mine(TransformMethod):
    """The LETKF, with a fault."""

    fault: str = ""
    localization: Taper | None = None
    inflation: Inflations = None

    def weigh(self, s, d, taper):
        if self.fault == "trusts the first":
            taper = taper * np.linspace(1, 0.5, len(d))
        if self.fault == "counts rows":
            taper = taper * 8 / len(d)
        if self.fault == "drops small innovations":
            taper = taper * (np.abs(d) > 0.3)
        if self.fault == "does nothing":
            taper = 0 * taper
        weights = etkf_weights(s, d, taper * (2 if self.fault == "counts twice" else 1))
        if self.fault == "favours a member":
            weights[:, 0] += 0.01
        return weights


@pytest.mark.parametrize(
    ("fault", "check", "words"),
    [
        ("trusts the first", "reorder_observations", "differs by up to"),
        ("favours a member", "reorder_members", "differs by up to"),
        ("counts rows", "add_variable", "differs by up to"),
        ("drops small innovations", "status", "is reported as used"),
        ("counts twice", "kalman_filter", "the mean is off by"),
        ("does nothing", "state_units", "did not move the state"),
    ],
)
def test_a_wrong_method_is_caught(fault, check, words):
    assert check_method(Mine(), laws=[check], cases=1, options=[]) == {check: {"passed": 1}}
    with pytest.raises(xda.XdaError, match=f"Mine breaks the law .*{check}.*{words}"):
        check_method(Mine(fault), laws=[check], cases=1, options=[])


def test_a_failure_is_reduced_and_can_be_repeated():
    @dataclass(frozen=True)
    class Short(Mine):
        def weigh(self, s, d, taper):
            return etkf_weights(s[:10], d[:10], taper[:, :10])

    with pytest.raises(xda.XdaError) as first:
        check_method(Short, laws="reorder_observations", options=["parameter", "RTPS", "layer"])
    assert "options: layer\n" in str(first.value)  # which makes 12 observations of 8
    with pytest.raises(xda.XdaError) as again:
        eval(re.search("repeat: (.*)", str(first.value))[1])
    assert str(again.value) == str(first.value)


@pytest.mark.parametrize("cutoff", ["300 km", 6])
def test_the_grid_suits_an_instance(cutoff):
    tally = check_method(Mine(localization=xda.GaspariCohn(cutoff)), laws="add_region", cases=1)
    assert tally["add_region"]["passed"] == 1


def test_what_cannot_be_drawn_or_named_is_refused():
    @dataclass(frozen=True)
    class Needy(TransformMethod):
        stiffness: float

    with pytest.raises(xda.XdaError, match="Needy needs stiffness="):
        check_method(Needy)
    with pytest.raises(xda.XdaError, match="Did you mean 'units'"):
        check_method(Mine, laws=["unit"])
    with pytest.raises(xda.XdaError, match="Did you mean 'stride'"):
        check_method(Mine, options=["strides"])
    with pytest.raises(xda.XdaError, match="needs a method or its class"):
        check_method("LETKF")


def test_every_option_can_be_drawn_and_is_accepted():
    """Or the laws would hold of it only because it is always refused."""
    options = [*OPTIONS, *catalogue.exported(Inflation), "vertical", "time", "by_variable"]
    for option in [*options, "max_observations", "rotate", "stride"]:
        problem = runner.drawn(xda.LETKF, "status", 0, [option, "horizontal"]).problem()
        runner.solve(catalogue.build(xda.LETKF, problem), problem)


def test_exemptions_name_checks_and_give_reasons():
    for rule in (*EXEMPTIONS, *KNOWN_FAULTS):
        assert set(rule.checks.split()) <= CHECKS.keys()
        assert rule.when
        assert rule.reason.endswith(".")
