"""What all the tables of a scenario have in common."""

from typing import Annotated

from msgspec import Meta, Struct

PowerDb = Annotated[float, Meta(ge=-100, le=100)]


class ScenarioTable(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A TOML table. It refuses a key that it does not know, which is usually a misspelling."""
