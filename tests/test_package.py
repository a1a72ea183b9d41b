import collections
import subprocess
import sys

from tests.support import ROOT


def test_importing_and_help_load_no_more_than_xarray_does():
    def loaded(code):
        listed = subprocess.check_output(
            [sys.executable, "-c", f"{code}; import sys; print(*sys.modules)"], text=True
        )
        return {name.partition(".")[0] for name in listed.split()} - sys.stdlib_module_names

    ours = loaded("import rvmd_dask.cli as command; command.parser().format_help()")
    assert ours - loaded("import xarray") == {"rvmd_dask"}


def test_no_two_modules_have_one_name():
    names = collections.Counter(path.name for path in (ROOT / "rvmd_dask").rglob("[!_]*.py"))
    assert [name for name, count in names.items() if count > 1] == []


def test_no_folder_has_more_than_a_dozen_modules_and_the_tests_mirror_the_top():
    package, tests = ROOT / "rvmd_dask", ROOT / "tests"
    modules = [*package.rglob("[!_]*.py"), *tests.rglob("test_*.py")]
    assert max(collections.Counter(path.parent for path in modules).values()) <= 12
    ours, theirs = ({p.parent.name for p in top.glob("*/__init__.py")} for top in (package, tests))
    assert ours == theirs
