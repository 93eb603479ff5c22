import pytest

pytest.register_assert_rewrite("emulator", "tests.support")
