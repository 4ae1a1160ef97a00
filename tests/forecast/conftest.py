import pytest

from kla.forecast.table.options import TableOptions
from kla.forecast.table.tidy import tidy


@pytest.fixture
def read(tmp_path):
    def run(content, name="table.csv", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tidy(tmp_path / name, TableOptions(**options))[0]

    return run
