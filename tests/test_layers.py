import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "binarycal"
WORKFLOWS = {"_workflows", "_studies", "_examples", "_plots", "plot"}
MAY_IMPORT = {
    "_latent": {"_latent"},
    "_inference": {"_latent", "_inference"},
    "_tables": {"_tables"},
    "_cli": {"_cli", "_tables", "_workflows"},
} | {name: WORKFLOWS | {"_tables", "_inference", "_latent"} for name in WORKFLOWS - {"plot"}}
FOREIGN = {"_latent": "pandas", "_inference": "pandas", "_tables": "jax", "_cli": "jax"}


@pytest.mark.parametrize("layer", sorted(MAY_IMPORT))
def test_imports_point_down(layer):
    modules = set()
    for path in (PACKAGE / layer).glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                modules.add(node.module)
            elif isinstance(node, ast.Import):
                modules.update(alias.name for alias in node.names)
    used = {name.split(".")[1] for name in modules if name.startswith("binarycal.")}
    assert layer in used
    assert used - {"_errors"} <= MAY_IMPORT[layer]
    assert FOREIGN.get(layer) not in {name.split(".")[0] for name in modules}
