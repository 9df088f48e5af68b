"""Print what `.ci/run` needs to know: `oldest`, `newest`, `lowest` or `installed`."""

import importlib.metadata
import os
import platform
import re
import subprocess
import sys
import tomllib
from pathlib import Path

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
OLDEST = tuple(map(int, PROJECT["requires-python"].removeprefix(">=").split(".")))


def pythons() -> dict[tuple[int, ...], Path]:
    """The final releases of Python on the PATH and in pyenv that can make an environment."""
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    folders = [*map(Path, os.get_exec_path()), *pyenv.glob("versions/*/bin")]
    found = {}
    for path in (path for folder in folders for path in folder.glob("python3.*")):
        if re.fullmatch(r"python3\.\d+", path.name):
            script = "import ensurepip, platform; print(platform.python_version())"
            version = subprocess.run([path, "-c", script], capture_output=True, text=True).stdout
            if re.fullmatch(r"[\d.]+\n", version):
                found[tuple(map(int, version.split(".")))] = path
    return found


def oldest() -> object:
    """The oldest Python that jssm supports, or nothing."""
    return next((path for version, path in pythons().items() if version[:2] == OLDEST), "")


def newest() -> object:
    """The newest Python, or nothing if there is none beyond the oldest."""
    later = {version: path for version, path in pythons().items() if version[:2] > OLDEST}
    return later[max(later)] if later else ""


def lowest() -> str:
    """Constraints that hold each dependency at its declared lower bound."""
    declared = PROJECT["dependencies"] + PROJECT["optional-dependencies"]["plot"]
    return "\n".join(requirement.replace(">=", "==") for requirement in declared)


def installed() -> str:
    """The versions in this environment that matter most."""
    names = "jax", "jaxlib", "optax", "numpy", "pandas"
    packages = [f"{name} {importlib.metadata.version(name)}" for name in names]
    return ", ".join([f"Python {platform.python_version()}", *packages])


if __name__ == "__main__":
    print({f.__name__: f for f in (oldest, newest, lowest, installed)}[sys.argv[1]]())
