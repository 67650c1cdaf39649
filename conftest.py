"""Public docstrings' examples start from the names that the reference page defines."""
# ruff: noqa: ANN001, ANN201

import contextlib
import re
import shutil
from pathlib import Path

import pytest

PAGE = Path(__file__).parent / "docs" / "reference" / "python.md"


@pytest.fixture(scope="session")
def reference_names(tmp_path_factory):
    """The names, and the folder that holds the files which came with them."""
    folder, names = tmp_path_factory.mktemp("reference"), {}
    with contextlib.chdir(folder):
        exec(re.search(r"```python\n(.*?)```", PAGE.read_text("utf-8"), re.S)[1], names)
    return names, folder


@pytest.fixture(autouse=True)
def prepare_example(request):
    example = getattr(request.node, "dtest", None)
    if not (example and "Examples:" in example.docstring):
        yield
        return
    names, folder = request.getfixturevalue("reference_names")
    example.globs.update(names)
    own = shutil.copytree(folder, request.getfixturevalue("tmp_path") / "example")
    with contextlib.chdir(own):
        yield
    import matplotlib.pyplot as plt

    plt.close("all")
