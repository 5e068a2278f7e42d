"""Prints the oldest version that `pyproject.toml` allows of each dependency, for pip."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = (project["optional-dependencies"][name] for name in ("plot", "onnx", "baselines"))
for requirement in (*project["dependencies"], *(item for extra in extras for item in extra)):
    print(re.sub(r">=([^,]+).*", r"==\1", requirement))
