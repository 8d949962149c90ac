"""What a function may read, as far as its instructions tell."""

import dis
import functools
import re
from dataclasses import dataclass, field
from types import CodeType

#: In place of an attribute's name, when the name is computed at run time.
ANY = "*"

_BY_NAME = "getattr", "hasattr", "vars"
_ATTRIBUTES = "LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER_ATTR", "IMPORT_FROM"
_FIELD = re.compile(r"\{\w*\.\w")  # `str.format` reads the attribute in "{0.name}".
_STORES = {"STORE_ATTR", "DELETE_ATTR", "STORE_GLOBAL", "DELETE_GLOBAL"}
_SKIPPED = "EXTENDED_ARG", "PUSH_NULL", "NOP"


@dataclass
class Chain:
    """An expression `variable.first.second`, which may end in a constant subscript `["key"]`."""

    variable: str | None  # None if the attributes are those of any other expression
    is_global: bool = False
    attributes: list[str] = field(default_factory=list)
    key: str | None = None


@dataclass(frozen=True)
class Summary:
    """All the chains of a function, and the variables that it assigns."""

    chains: list[Chain]
    assigned: frozenset[str]
    stores: bool  # whether it sets an attribute or a global


@functools.lru_cache(maxsize=4096)
def summarize(code: CodeType) -> Summary:
    """The chains of `code`, whether or not a run comes to them."""
    everything = list(dis.get_instructions(code))
    joins = {one.offset for one in everything if one.is_jump_target}
    texts = (const for const in code.co_consts if isinstance(const, str))
    chains = [Chain(None, attributes=[ANY]) for text in texts if _FIELD.search(text)]
    chains = chains if "format" in code.co_names else []
    assigned: set[str] = set()
    chain, asked = None, None
    steps = [one for one in everything if one.opname not in _SKIPPED or one.offset in joins]
    for one, following in zip(steps, [*steps[1:], steps[-1]], strict=True):
        name = one.opname
        names = one.argval if isinstance(one.argval, tuple) else (one.argval,)
        if name.startswith(("STORE_FAST", "STORE_DEREF", "STORE_GLOBAL")):
            assigned.update(names)
        if name == "COPY" and one.arg == 1 and one.offset not in joins:
            continue
        if name in _ATTRIBUTES:
            if chain is None or one.offset in joins or name not in _ATTRIBUTES[:2]:
                chains.append(chain := Chain(None))
            chain.attributes.append(ANY if one.argval == "__dict__" else one.argval)
            continue

        text = one.argval if name == "LOAD_CONST" and isinstance(one.argval, str) else None
        text = None if joins & {one.offset, following.offset} else text
        if asked is not None and chain is not asked:
            # This ends the first argument of `getattr`. The second is a name, or makes one.
            whole = following.opname.startswith(("PRECALL", "CALL", "LOAD_CONST"))
            plain = chain is not None and (name.startswith(("LOAD_", "PRECALL", "CALL")))
            if chain is None or not plain:
                chains.append(chain := Chain(None))
            chain.attributes.append(text if text is not None and whole else ANY)
            asked = None
        elif chain is not None and following.opname == "BINARY_SUBSCR":
            chain.key = text

        chain = None
        if "LOAD_FAST" in name or name in ("LOAD_DEREF", "LOAD_GLOBAL", "LOAD_NAME"):
            chains += [Chain(variable, name == "LOAD_GLOBAL") for variable in names]
            chain = chains[-1]
            if chain.is_global and chain.variable in _BY_NAME:
                asked = chain
            elif asked is not None and len(names) > 1:
                chains[-2].attributes.append(ANY)
                asked = None
        elif asked is not None or name == "MATCH_CLASS":
            chains.append(Chain(None, attributes=[ANY]))
            asked = None
    stores = "setattr" in code.co_names or any(one.opname in _STORES for one in everything)
    return Summary(chains, frozenset(assigned), stores)


def globals_in(code: CodeType) -> list[str]:
    """The globals that `code` names, or a function within it does."""
    own = [str(chain.variable) for chain in summarize(code).chains if chain.is_global]
    inner = (const for const in code.co_consts if isinstance(const, CodeType))
    return own + [name for const in inner for name in globals_in(const)]
