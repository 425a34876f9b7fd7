"""Cache folders for PyTensor, ArviZ and Matplotlib where the home folder cannot be written."""

import atexit
import os
import shutil
import tempfile
from functools import cache
from pathlib import Path


def _can_write(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder):
            return True
    except OSError:
        return False


@cache
def ensure_cache_folders() -> None:
    """Those libraries write there when they are imported. In a container or under cron, that fails.

    They then get a temporary folder. It holds nothing that a fit would gain from keeping.
    """
    home = Path(os.path.expanduser("~"))
    if home.is_dir() and _can_write(home):
        return
    spare = tempfile.mkdtemp(prefix="bayes-bivbr-")
    atexit.register(shutil.rmtree, spare, ignore_errors=True)
    for name in ("XDG_CACHE_HOME", "MPLCONFIGDIR"):
        if not (name in os.environ and _can_write(Path(os.environ[name]))):
            os.environ[name] = spare
    if "compiledir" not in (flags := os.environ.get("PYTENSOR_FLAGS", "")):
        os.environ["PYTENSOR_FLAGS"] = f"{flags},base_compiledir={spare}".lstrip(",")
