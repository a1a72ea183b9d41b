"""The manual's code runs, its links lead somewhere, and it names all that is public."""

import inspect
import re
import runpy
import shutil

import matplotlib.pyplot as plt
import pytest
from markdown import markdown
from markdown.extensions.toc import slugify

import rvmd_dask
from rvmd_dask.cli import main
from rvmd_dask.cli.arguments import parser
from rvmd_dask.common.keywords import ReadOptions, SolveOptions
from tests.support import ROOT, open_zarr

KEYWORDS = vars(ReadOptions()) | vars(SolveOptions())
PAGES = sorted([*ROOT.glob("*.md"), *(ROOT / "docs").rglob("*.md")])
WITH_CODE = [page for page in PAGES if re.search("```(python|console)", page.read_text("utf-8"))]


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    directory = tmp_path_factory.mktemp("demo")
    assert main(["demo", "-o", str(directory)]) == 0
    return directory


@pytest.mark.filterwarnings("ignore:Consolidated metadata is currently not part")
@pytest.mark.filterwarnings("ignore:'time' has 2 gap", "ignore:17 of 200 snapshots hold no data")
@pytest.mark.filterwarnings("ignore:.*filled .* of its values from", "ignore:Only the 54 times")
@pytest.mark.filterwarnings("ignore:'turns' is not evenly spaced")
@pytest.mark.slow
@pytest.mark.parametrize("page", WITH_CODE, ids=lambda page: page.name)
def test_the_code_runs(page, demo, cluster, tmp_path, monkeypatch):
    shutil.copytree(demo, tmp_path / "rvmd-demo")
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, code in re.findall(
        r"```(python|console)\n(.*?)```", page.read_text("utf-8"), re.S
    ):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        for line in re.findall(r"^\$ rvmd (.*)", code, re.M):
            remote = ["--scheduler", cluster.scheduler_address] * line.startswith(
                ("decompose", "scan", "convert")
            )
            assert main(line.split() + remote) == 0
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [slugify(heading, "-") for heading in headings]


def test_the_labels_that_the_pages_use_are_the_demos(demo):
    found = open_zarr(demo / "modes.zarr").rvmd.oscillations()
    trend, instability, shedding, harmonic = (found.sel(oscillation=n) for n in (1, 3, 4, 6))
    assert [each.modes.values.tolist() for each in (trend, instability, shedding, harmonic)] == [
        [1, 0],
        [3, 4],
        [5, 6],
        [9, 10],
    ]
    assert trend.kind == "trend" and shedding.share == found.share.max()
    assert instability.envelope[-1] < 0.2 and harmonic.frequency == pytest.approx(0.327, 0.01)


def test_the_demos_harmonic_grows_about_twice_as_fast_as_its_instability(demo):
    rates = open_zarr(demo / "modes.zarr").rvmd.growth().growth_rate
    assert rates.sel(oscillation=3) == pytest.approx(0.138, abs=0.002)
    assert rates.sel(oscillation=5) / rates.sel(oscillation=3) == pytest.approx(2, abs=0.2)


def test_the_reference_names_all_that_is_public(clean_modes):
    public = {*rvmd_dask.__all__, *KEYWORDS} - {"__version__"}
    public |= set(inspect.signature(rvmd_dask.open_snapshots).parameters)
    for kind in (type(clean_modes.rvmd), type(clean_modes.rvmd.plot), rvmd_dask.Prepared):
        public |= {name for name in dir(kind) if not name.startswith("_")}
    page = (ROOT / "docs" / "reference" / "api.md").read_text("utf-8")
    assert public <= set(re.findall(r"\w+", page))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_formula_becomes_mathml(page):
    extensions = ["tables", "pymdownx.superfences", "pymdownx.arithmatex"]
    settings = {"pymdownx.arithmatex": {"generic": True}}
    text = markdown(page.read_text("utf-8"), extensions=extensions, extension_configs=settings)
    converted = runpy.run_path(ROOT / "docs" / "mathml.py")["on_page_content"](text)
    assert converted.count("<math") == text.count('class="arithmatex"')
    prose = re.sub(r"<code.*?</code>", "", converted, flags=re.DOTALL)
    assert not re.findall(r"[$\\]", prose)  # unknown commands are left as they are


def test_every_keyword_is_a_flag(capsys):
    with pytest.raises(SystemExit):
        parser().parse_args(["decompose", "--help"])
    flags = set(re.findall(r"--([\w-]+)", capsys.readouterr().out))
    keywords = KEYWORDS.keys() - {"callback", "storage_options"}
    assert {name.replace("_", "-") for name in keywords} <= flags
