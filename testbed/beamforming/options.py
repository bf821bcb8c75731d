"""The algorithms' settings. They are also the scenario's [selection] and [consensus] tables."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

_Count = Annotated[int, Meta(ge=1)]
_Step = Annotated[float, Meta(gt=0, le=1)]


class Selection(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """How the algorithms that select relays judge a subset, and how small it may be."""

    # What is minimised: the mean square error of the wanted signal as the destination estimates it,
    # or the sum of that error over the selected relays, each heard alone.
    criterion: Literal["destination", "relay-sum"] = "destination"
    min_relays: _Count = 1
    # The size of the subsets that `exhaustive` searches and `random-subset` draws.
    fixed_relays: _Count | None = None


class Consensus(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Which relays talk to each other, and how."""

    topology: Literal["ring", "line", "star", "complete"] = "ring"
    # Pairs of relay positions, counted from 0. When given, they replace `topology`.
    edges: tuple[tuple[int, int], ...] | None = None
    # In a run: whether the controller imitates the messages, or the relays' agents send them.
    runs_on: Literal["controller", "relays"] = "controller"
    # Each message between agents is delayed by `delay_s`, and dropped with the probability `loss`.
    # A dropped one is sent again after `resend_s`. The relays give up agreeing after `timeout_s`.
    delay_s: Annotated[float, Meta(ge=0, le=1)] = 0.0
    loss: Annotated[float, Meta(ge=0, le=1)] = 0.0
    resend_s: Annotated[float, Meta(ge=0.001, le=2)] = 0.005
    timeout_s: Annotated[float, Meta(ge=0.001, le=2)] = 1.0
    # For `consensus-printed`, the iteration as Ruan and de Lamare's paper prints it: the step sizes
    # of λ, the multiplier of the power budget, and of τ, those that pull neighbours' weights
    # together, and how long it iterates.
    step_lambda: _Step = 0.001
    step_tau: _Step = 0.001
    iterations: Annotated[int, Meta(ge=1, le=100_000)] = 1000


class Options(Struct, frozen=True, kw_only=True):
    """All that an algorithm is told besides the network."""

    selection: Selection = Selection()
    consensus: Consensus = Consensus()
    # Where users' algorithms are, by name: `/path/file.py:function`.
    files: dict[str, str] = {}
