import pytest

pytest.register_assert_rewrite("support.common", "support.shells", "support.textbook")
