"""Every public name is on the site, and its docstring is complete and has an example that runs."""

import doctest
import pydoc
import re

import matplotlib.pyplot as plt
import pytest
from numpydoc.validate import validate
from shorthand import ROOT

import torchtmle as tt

# The package builds these, so their constructors are private.
BUILT = {"Result", "Nuisances", "Curves", "ConditionalEffects", "HazardSample"}
UNDOCUMENTED_PARAMETER, UNKNOWN_PARAMETER, NO_RETURNS, NO_EXAMPLE = "PR01", "PR02", "RT01", "EX01"


def on_the_site():
    for page in sorted((ROOT / "docs" / "api").glob("*.rst")):
        text = page.read_text(encoding="utf-8")
        module = re.search(r"currentmodule:: (\S+)", text)[1]
        for name, members in re.findall(r"^\.\. auto\w+:: (\w+).*\n(?: +:members:([\w\s,]+))?", text, re.M):
            yield f"{module}.{name}"
            yield from (f"{module}.{name}.{member}" for member in re.findall(r"\w+", members))


NAMES = list(on_the_site())


def test_the_site_has_every_public_name():
    modules = (tt, tt.learners, tt.plots, tt.simulation)
    public = {f"{one.__name__}.{name}" for one in modules for name in one.__all__ if callable(getattr(one, name))}
    for front in (tt.Result, tt.Nuisances, tt.Curves, tt.ConditionalEffects):
        public |= {f"torchtmle.{front.__name__}.{name}" for name in vars(front) if not name.startswith("_")}
    assert public <= set(NAMES)


def test_every_docstring_has_its_parameters_what_it_returns_and_an_example():
    faults = []
    for name in NAMES:
        checks = {NO_EXAMPLE}
        if callable(pydoc.locate(name)) and name.rpartition(".")[2] not in BUILT:
            checks |= {UNDOCUMENTED_PARAMETER, UNKNOWN_PARAMETER, NO_RETURNS}
        faults += [(name, message) for code, message in validate(name)["errors"] if code in checks]
    assert faults == []


@pytest.mark.validation
@pytest.mark.parametrize("name", NAMES)
def test_the_example_runs_and_prints_what_it_shows(name, in_tmp):
    example = doctest.DocTestParser().get_doctest(pydoc.locate(name).__doc__, {"__name__": "example"}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    plt.close("all")
    assert attempted and not failed
