import gc
import os
from pathlib import Path

import jax
import pytest

import binarycal as bc

jax.config.update("jax_enable_x64", True)

# Compiling is most of the suite's time. So the tests' own small programs are not optimised (the
# package's set their own level), and workers and subprocesses share what they compile.
os.environ.setdefault(
    "XLA_FLAGS", "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
)
jax.config.update("jax_traceback_in_locations_limit", 0)
os.environ.setdefault("BINARYCAL_CACHE", str(Path(__file__).parents[1] / ".jax_cache"))
jax.config.update("jax_compilation_cache_dir", str(bc.enable_cache() / "jax"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
gc.set_threshold(200_000, 20, 50)  # tracing makes millions of objects, and most of them stay


@pytest.fixture
def compiles(monkeypatch, caplog):
    """Call it to start counting. Its result lists what any thread has since compiled or loaded."""
    from binarycal._runtime.compiling import Compiled

    def start():
        built, build = [], Compiled._build
        monkeypatch.setattr(Compiled, "_build", lambda *given: built.append(given) or build(*given))
        jax.config.update("jax_log_compiles", True)
        return lambda: built + caplog.records

    yield start
    jax.config.update("jax_log_compiles", False)
