import os
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.fixture(scope="session")
def reference_data():
    """The folder of golden values and records, which are not distributed with the project."""
    folder = Path(os.environ.get("ABCJAX_REFERENCE_DATA", ROOT.parent / "shared"))
    if not (folder / "cec" / "golden").is_dir():
        pytest.skip("no golden values here; set ABCJAX_REFERENCE_DATA to a folder that has them")
    return folder
