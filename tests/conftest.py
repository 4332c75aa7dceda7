import gc
import json
import os
from functools import partial
from pathlib import Path

import pytest
from rings import load_hera_p
from xdeps import madxutils

# Inherited by the workers of pytest-xdist, which already keep all cores busy.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "agg"

SHARED = Path(__file__).resolve().parents[2] / "shared"


def pytest_collection_finish():
    """Otherwise each full garbage collection goes through all that has been imported."""
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def grammar_analysed_once(tmp_path_factory):
    """xdeps analyses its grammar anew for each line, and the tests make thousands of lines."""
    cache = tmp_path_factory.mktemp("lark") / "grammar"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(madxutils, "Lark", partial(madxutils.Lark, cache=str(cache)))
        yield


@pytest.fixture(scope="session")
def shared():
    """The folder of real lattices and reference values, which is not part of the project."""
    if not (SHARED / "references.json").exists():
        reason = "needs ../shared beside the checkout, with references.json and lattices/"
        if os.environ.get("CI") == "true":
            pytest.fail(reason)
        pytest.skip(reason)
    return SHARED


@pytest.fixture(scope="session")
def references(shared):
    return json.loads((shared / "references.json").read_text())


@pytest.fixture(scope="session")
def hera_p(shared):
    """HERA-p with its ten snakes and complete spin transport. Tests must not change it."""
    return load_hera_p(shared)
