"""Optional dependencies, imported when they are used."""

import atexit
import importlib
import os
import shutil
import sys
import tempfile
import warnings
from types import ModuleType

_DISTRIBUTIONS = {"sklearn": "scikit-learn"}  # where pip's name is not the module's
_CACHE = "XDG_CACHE_HOME"


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import `module`, or raise an ImportError that names the remedy."""
    package = module.partition(".")[0]
    problem = f"{purpose} needs {package}, which could not be imported"
    try:
        try:
            return importlib.import_module(module)
        except OSError:
            return _import_with_temporary_cache(module)
    except ImportError as error:
        raise ImportError(
            f"{problem} ({error}). Install it with: pip install {_DISTRIBUTIONS.get(package, package)}. "
            f"To get all of the extra torch_pnsgld[{extra}], run this in a clone of the project: "
            f'pip install ".[{extra}]"'
        ) from error
    except OSError as error:
        raise ImportError(
            f"{problem} ({error}). If it cannot write its cache, set {_CACHE} to a folder that you can write "
            "to. Otherwise, reinstall it."
        ) from error


def require_arviz(purpose: str) -> ModuleType:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces 1.0, which is supported too
        return require("arviz", "diagnostics", purpose)


def _import_with_temporary_cache(module: str) -> ModuleType:
    """ArviZ 0.23 writes to the user's cache when it is imported, and a home may be read-only."""
    package = module.partition(".")[0]
    if package not in sys.modules:  # submodules left by the failure would not be bound to the new package
        for name in [name for name in sys.modules if name.startswith(f"{package}.")]:
            del sys.modules[name]
    before = os.environ.get(_CACHE)
    folder = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    os.environ[_CACHE] = folder
    try:
        return importlib.import_module(module)
    finally:
        if before is None:
            del os.environ[_CACHE]
        else:
            os.environ[_CACHE] = before
