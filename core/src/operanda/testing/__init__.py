"""Conformance suites that a plugin's tests inherit. docs/writing-a-plugin.md is the guide."""

import pytest

pytest.register_assert_rewrite(
    *(f"{__name__}._{kind}_suite" for kind in ("plugin", "operator", "engine"))
)

from operanda.testing._engine_suite import EngineSuite  # noqa: E402
from operanda.testing._operator_suite import OperatorSuite  # noqa: E402
from operanda.testing._samples import smooth  # noqa: E402

__all__ = ["EngineSuite", "OperatorSuite", "smooth"]
