"""The messages that carry orders and results, and those that keep a session alive.

A session is one admission of an agent by a controller. It lasts while the controller answers the
agent's heartbeats with leases. nodes/session.py has the rules.
"""

from nodes.messages.fields import Index, Number, Seconds, Serial, Tagged, Token
from nodes.messages.orders import Order, Result, Started
from nodes.radio import Text


class Beat(Tagged, frozen=True):
    """An agent's heartbeat, and its request for a lease."""

    name: Token
    boot: Token  # new at each start of the process
    clock_s: Seconds  # its own monotonic clock, in which leases and commands expire
    session: Token  # empty while it holds no lease


class Reply(Tagged, frozen=True):
    session: Token
    serial: Serial
    result: Result | Started
    part: Index | None = None  # which job of a Series this answers; None for the whole order
    # How far ahead of the job's window and of its burst the agent was. Negative if it was late.
    listen_slack_s: Number | None = None
    send_slack_s: Number | None = None


class Lease(Tagged, frozen=True):
    """The answer to a beat. It runs from the beat's time, so a delayed one is worth less."""

    session: Token  # the run's id and the number of this admission
    boot: Token
    beat_s: Seconds  # the `clock_s` of the beat that it answers


class Command(Tagged, frozen=True):
    session: Token
    serial: Serial  # rises with each command of the session
    expires_s: Seconds  # on the agent's monotonic clock
    round: Serial
    order: Order


class Refusal(Tagged, frozen=True):
    reason: Text
    final: bool  # waiting will not help
