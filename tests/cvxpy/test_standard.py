"""CVXPY's own tests of a solver, called from the installed package."""

import pytest

from streamsdp import CvxpySolver

helpers = pytest.importorskip("cvxpy.tests.solver_test_helpers")
pytestmark = pytest.mark.filterwarnings("ignore:streamsdp. The bound is conditional")

#: Integer variables and other cones, which are refused; bounds that reach a solver as such; and a test of SDPA alone.
FOREIGN = ("_mi_", "_exp_", "_power_", "_bound_attr", "lp_7")


def each_case(*kinds):
    suites = (getattr(helpers, f"StandardTest{kind}") for kind in kinds)
    cases = [getattr(suite, name) for suite in suites for name in vars(suite) if name.startswith("test_")]
    ours = [case for case in cases if not any(part in case.__name__ for part in FOREIGN)]
    return pytest.mark.parametrize("case", ours, ids=lambda case: case.__name__)


@each_case("SOCPs", "SDPs", "InfeasibleProblems")
def test_with_no_options(case):
    case(solver=CvxpySolver())


@pytest.mark.parametrize("form", ["primal", "lmi"])
@each_case("LPs", "QPs", "SOCPs", "SDPs", "InfeasibleProblems")
def test_in_each_form(case, form):
    case(solver=CvxpySolver(form=form, tol=1e-7))
