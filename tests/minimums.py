"""Print pip constraints that hold each dependency at its declared minimum."""

import re
import tomllib
from pathlib import Path

if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    extras = [each for group in project["optional-dependencies"].values() for each in group]
    pins = (
        re.match(r"([\w-]+)(?:\[.*\])?>=([\d.]+)", each)
        for each in project["dependencies"] + extras
    )
    print(*sorted({f"{pin[1]}=={pin[2]}" for pin in pins if pin}), sep="\n")
