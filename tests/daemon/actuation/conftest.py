import pytest
import structlog


@pytest.fixture
def logged():
    with structlog.testing.capture_logs() as lines:
        yield lines
