import runpy
from pathlib import Path


def test_the_table_of_families_is_current():
    script = runpy.run_path(str(Path(__file__).parents[3] / "ci" / "record_families.py"))
    page = script["PAGE"].read_text(encoding="utf-8")
    assert page == script["with_table"](page), "Run python ci/record_families.py."
