"""The orders that connect a relay to its neighbours and make it agree on its gain with them.

An edge is the connection between two neighbours. nodes/consensus/step.py defines the multiplier λ
that they agree on, the leader and the waves. In the model's units, a receiver's noise has power 1.
"""

from typing import Annotated

from msgspec import Meta

from nodes.messages.fields import (
    FEW,
    Fraction,
    Index,
    Pair,
    Part,
    Power,
    Seconds,
    Serial,
    Tagged,
    Tick,
    Token,
)
from nodes.radio import Text

Wait = Annotated[float, Meta(ge=0, le=10)]
Names = Annotated[tuple[Token, ...], FEW]
# Random, and new for each agreement. Every message between relays carries it.
AgreementId = Annotated[bytes, Meta(min_length=8, max_length=8)]


class Listen(Tagged, frozen=True):
    """Drop every edge, and admit these neighbours only. Without any, no port is opened."""

    keys: Annotated[dict[Token, Token], FEW]  # each neighbour's public key, by its name
    address: Text = ""  # empty for a free port on the address that reaches the controller


class Listening(Tagged, frozen=True):
    address: Text


class Dial(Tagged, frozen=True):
    """Dial these neighbours, and wait until they and those that dial in have said hello."""

    addresses: Annotated[dict[Token, Text], FEW]
    wait_s: Annotated[float, Meta(ge=0, le=60)]


class Linked(Tagged, frozen=True):
    reached: Names


class OwnRow(Part, frozen=True):
    """All that one relay is told: its own channels and the powers, in the model's units."""

    f: Annotated[tuple[Pair, ...], Meta(min_length=1, max_length=64)]  # from each source
    g: Pair  # the channel to the destination
    powers: Annotated[tuple[Power, ...], Meta(min_length=1, max_length=64)]  # of each source
    selected: bool
    limit: Power | None  # on its own power
    budget: Power  # on the power of all relays together
    scale: Power  # the factor on its samples that is a gain of 1


class EdgeFaults(Part, frozen=True):
    """What a relay does to its own messages on purpose. `seed` decides which ones are lost."""

    delay_s: Wait = 0.0
    loss: Fraction = 0.0  # the probability that one copy is lost, and sent again after `resend_s`
    resend_s: Annotated[float, Meta(ge=0.001, le=10)] = 0.005
    seed: Serial = 0


class Agree(Tagged, frozen=True):
    """Agree on a gain with the neighbours, and use it as that of a SetGain for `window`."""

    id: AgreementId
    row: OwnRow
    parent: Token | None  # the neighbour on the way to the leader. The leader has none
    children: Names
    timeout_s: Wait
    window: Tick | None = None
    topic: Token = ""  # the leader starts from the λ of its last agreement on this topic
    faults: EdgeFaults = EdgeFaults()


class Agreed(Tagged, frozen=True):
    """How an agreement ended at one relay."""

    gain: Pair | None  # in the model's units. None if it did not agree
    elapsed_s: Seconds  # from the order until it had its gain or gave up, on its host's clock
    modelled_s: Seconds  # the same from the modelled message delays, which no host's load changes
    messages: Index  # that it sent, with those that were lost
    size: Serial  # of those, in bytes
    residuals: Annotated[tuple[Power, ...], FEW] = ()  # the leader's relative power error per wave
    problem: Text = ""  # why it gave up by itself
    awaited: Names = ()  # the neighbours that it was still waiting for


class StopAgreement(Tagged, frozen=True):
    """Give up the agreement in hand. The only reply is the one to its Agree."""


class ReuseGain(Tagged, frozen=True):
    """Use the gain of this agreement for the next Forward too."""

    id: AgreementId


ConsensusOrder = Listen | Dial | Agree | StopAgreement | ReuseGain
