"""What ``help`` shows of the accessor and of ``Prepared``."""

import doctest
import inspect
import re

import pytest
import xarray as xr

import rvmd_dask
from rvmd_dask.common.keywords import ReadOptions, SolveOptions

READ, SOLVE = vars(ReadOptions()), vars(SolveOptions())
# The accessor of a Dataset has all the methods of that of a DataArray.
PUBLIC = {
    f"{prefix}.{name}": member
    for prefix, owner in {"rvmd": xr.Dataset.rvmd, "Prepared": rvmd_dask.Prepared}.items()
    for name, member in inspect.getmembers(owner)
    if not name.startswith("_")
}


@pytest.mark.parametrize(
    ("method", "defaults"),
    [
        (xr.Dataset.rvmd.decompose, READ | SOLVE),
        (xr.DataArray.rvmd.plan, READ | SOLVE),
        (xr.DataArray.rvmd.prepare, READ),
        (rvmd_dask.Prepared.decompose, SOLVE),
        (rvmd_dask.Prepared.scan, SOLVE),
    ],
)
def test_help_shows_the_real_keywords_and_defaults(method, defaults):
    parameters = inspect.signature(method).parameters.values()
    assert {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY} == defaults


@pytest.mark.parametrize("name", PUBLIC)
def test_every_public_method_has_an_example_that_uses_it(name):
    examples = doctest.DocTestParser().get_examples(inspect.getdoc(PUBLIC[name]) or "")
    assert any(re.search(rf"\.{name.partition('.')[2]}\b", each.source) for each in examples)
    assert any(each.want for each in examples)


@pytest.mark.parametrize("name", [name for name in PUBLIC if callable(PUBLIC[name])])
def test_every_parameter_is_documented_in_the_order_of_the_signature(name):
    expected = list(inspect.signature(PUBLIC[name]).parameters)[1:]
    documented = re.findall(r"^(\w+) : ", inspect.getdoc(PUBLIC[name]), re.M)
    if name in ("rvmd.plan", "Prepared.decompose", "Prepared.scan"):  # they refer to decompose
        expected = [each for each in expected if each in documented or each not in READ | SOLVE]
    assert documented == expected


def test_decompose_and_prepare_describe_their_shared_keywords_alike():
    def from_dim_on(method):
        return re.search(r"^dim : .*?\n\n", inspect.getdoc(method), re.M | re.S)[0]

    assert from_dim_on(xr.DataArray.rvmd.decompose) == from_dim_on(xr.DataArray.rvmd.prepare)
