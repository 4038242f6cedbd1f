"""Which operators each variable of a Dataset gets."""

from collections.abc import Collection, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any, TypeAlias

from operanda.plugin import Chain, DType, NotFoundError, Shape, build_chain, suggestion

Operators: TypeAlias = str | Chain | Sequence[Any] | None


class Rules:
    """A variable's name wins over a pattern, the first pattern over others, and `*` comes last."""

    def __init__(self, given: Operators | Mapping[str, Operators], names: Collection[str]) -> None:
        rules = given if isinstance(given, Mapping) else {"*": given}
        self._chains = {pattern: _chain(operators) for pattern, operators in rules.items()}
        self._default = self._chains.pop("*", None)
        for pattern in self._chains:
            if pattern not in names and not any(fnmatchcase(name, pattern) for name in names):
                hint = suggestion(pattern, names)
                raise NotFoundError(f"operators: no variable matches {pattern!r}{hint}")

    def asked(self, name: str) -> Chain | None:
        """The chain of the rule for `name`, with the encryption of `*` if it has none."""
        matching = (chain for key, chain in self._chains.items() if fnmatchcase(name, key))
        chain = self._chains.get(name, next(matching, self._default))
        if chain is None or chain.conceals or self._default is None:
            return chain
        return Chain([*chain.stages, *(s for s in self._default.stages if s.conceals)])

    def allows_loss(self, name: str, *, exact: bool) -> bool:
        """An `exact` variable goes through a lossy stage only if a rule has its very name."""
        chain = self.asked(name)
        return chain is not None and chain.lossy and (name in self._chains or not exact)

    def fitted(self, name: str, dtype: DType, shape: Shape, *, lossy: bool) -> Chain | None:
        """The stages that suit the variable; all of them if a rule has its very name."""
        chain = self.asked(name)
        if chain is None or name in self._chains:
            return chain
        return chain.fitted(dtype, shape, lossy=lossy)


def _chain(operators: Operators) -> Chain | None:
    if operators is None:
        return None
    return build_chain([operators] if isinstance(operators, str | Chain) else operators)
