"""Whether a replay publishes anything. Most do not, and so need not import what does."""

from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING

from stream.config.pack import Pack
from stream.sinks.base import Context
from stream.sinks.registry import enabled_sinks

if TYPE_CHECKING:
    from replay.run.deliver import Delivery


def has_sinks(pack: Pack, paced: bool = False) -> bool:
    """Whether the pack's settings enable any sink."""
    return bool(enabled_sinks(Context(pack, live=False, paced=paced)))


def delivery_for(pack: Pack, paced: bool) -> AbstractContextManager["Delivery | None"]:
    if not has_sinks(pack, paced):
        return nullcontext()
    from replay.run.deliver import Delivery

    return Delivery(pack, paced=paced)
