"""The notebooks and the examples in the docs run as they stand, but for shorter runs."""

import doctest
import importlib
import re
import shlex
import types
from pathlib import Path

import nbclient
import nbformat
import pytest

from jaxsched.cli.main import run

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted((ROOT / "colab").glob("*.ipynb"))
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    for cell in notebook.cells:
        cell.source = re.sub(r"\bsteps=\d+", "steps=4", cell.source)
        cell.source = cell.source.replace("1024)", "64)").replace(
            "labels, budget=12", "labels, budget=2"
        )
    nbclient.NotebookClient(
        notebook, timeout=600, resources={"metadata": {"path": tmp_path}}
    ).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_has_its_title_first_and_installs_an_uploaded_wheel(path, tmp_path, monkeypatch):
    title, install, *_ = nbformat.read(path, as_version=4).cells
    assert title.source.startswith("# ") and title.cell_type == "markdown"
    commands = []
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("importlib.util.find_spec", lambda _: None)
    monkeypatch.setattr("subprocess.run", lambda command, check: commands.append(command[-1]))
    exec(install.source, {"input": lambda _: "git+file:///answer"})
    (wheel := tmp_path / "jaxsched-1-py3-none-any.whl").touch()
    exec(install.source, {})
    exec(install.source.replace('SOURCE = ""', 'SOURCE = "git+file:///clone"'), {})
    assert commands == [
        "jaxsched[plot] @ git+file:///answer",
        f"{wheel}[plot]",
        "jaxsched[plot] @ git+file:///clone",
    ]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_keeps_the_gpus_plugin_in_step_and_says_if_it_is_unused(
    path, monkeypatch, capsys
):
    commands, plugin = [], types.SimpleNamespace(name="jax_cuda12_plugin")
    monkeypatch.setattr("importlib.util.find_spec", lambda _: None)
    monkeypatch.setattr("importlib.metadata.distributions", lambda: [plugin])
    monkeypatch.setattr("shutil.which", lambda name: name == "nvidia-smi")
    monkeypatch.setattr("subprocess.run", lambda command, check: commands.append(command[-2]))
    install = nbformat.read(path, as_version=4).cells[1].source
    with pytest.warns(match="an accelerator that JAX is not using"):
        exec(install.replace('SOURCE = ""', 'SOURCE = "clone"'), {})
    assert commands == ["jax[cuda12]"] and "Running on [Cpu" in capsys.readouterr().out


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_saved_with_its_figures_and_no_warnings(path):
    cells = nbformat.read(path, as_version=4).cells
    outputs = [output for cell in cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any(output.get("name") == "stderr" for output in outputs)  # which name local paths


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_every_link_leads_to_a_file_and_its_heading(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / (file or page.name)
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w-]", "", h.lower().replace(" ", "-")) for h in headings]


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_page(page, tmp_path, monkeypatch):
    """Runs `python` blocks, and `console` blocks of commands. A block with a title is a file."""
    text, names = page.read_text("utf-8"), {}
    monkeypatch.chdir(tmp_path)
    for language, title, body in re.findall(
        r'```(\w+)(?: title="(.+?)")?\n(.*?)```', text, re.DOTALL
    ):
        if title:
            Path(title).write_text(body, "utf-8")
        elif language == "python":
            exec(compile(body, page.name, "exec"), names)
        elif language == "console":
            for command in re.findall(
                r"^\$ jaxsched (.*)", body.replace("\\\n", " "), re.MULTILINE
            ):
                assert run(shlex.split(command)) == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "module",
    [
        *("problem.graph", "search.api", "gflownet.environment", "gflownet.reward"),
        *("functional.conversion", "functional.sampling", "functional.training"),
        *("search.analysis.sweeps", "gflownet.topoformer", "gflownet.losses", "pipelines.stages"),
    ],
)
def test_docstring_examples(module):
    failed, attempted = doctest.testmod(importlib.import_module(f"jaxsched.{module}"))
    assert attempted > failed == 0
