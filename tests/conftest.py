from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shared():
    """The folder of reference data beside the checkout. It is not part of the project."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("the reference data in ../shared is not here")
    return folder


@pytest.fixture(scope="session", autouse=True)
def compile_cache(tmp_path_factory):
    """Compile models afresh, once for the whole run, and leave the user's own cache alone."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SPARSEGRID_CACHE", str(tmp_path_factory.mktemp("compiled")))
        yield
