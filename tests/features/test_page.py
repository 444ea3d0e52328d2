import runpy
from pathlib import Path

from tests.features.table import METHODS, NOTED, REFUSED, TABLE, WORKS


def test_the_page_of_features_is_current():
    script = runpy.run_path(str(Path(__file__).parents[2] / "docs" / "make_features.py"))
    assert script["PAGE"].read_text("utf-8") == script["page"](), "run python docs/make_features.py"


def test_each_cell_works_or_gives_its_reason():
    for row in TABLE.values():
        assert row.keys() == METHODS.keys()
        for cell in row.values():
            assert cell.status == WORKS or (cell.status in (NOTED, REFUSED) and cell.reason and cell.says)
