import pytest

import sharpcq


@pytest.fixture
def db():
    with sharpcq.connect(threads=2) as connection:
        yield connection
