"""The links that settings can ask for."""

from collections.abc import Callable
from typing import NamedTuple

from blast_agent.context.messages import Translator
from blast_agent.links.base import Inbox, Link
from blast_agent.links.opcua import require_extra
from blast_agent.settings import Settings
from blast_agent.status import PlantStatus, Status
from blast_agent.store.writer import Store

BROKER = "broker"
"""The name of the MQTT link, which delivers the outbox."""


class LinkKind(NamedTuple):
    """How one kind of link is configured and made."""

    sections: tuple[str, ...]
    """The settings' sections that it uses. The first turns it on, and a change to any makes a reload replace it."""
    make: Callable[[Settings, Store, Inbox], Link]
    """Makes the link without starting it, or raises `InputError`."""


def _broker(settings: Settings, store: Store, inbox: Inbox) -> Link:
    from blast_agent.links.mqtt.publisher import Publisher

    assert settings.mqtt
    return Publisher(
        settings.device_id,
        store,
        settings.mqtt,
        settings.sparkplug,
        translator=Translator(settings.context),
        on_context=inbox.context.hear,
        on_command=inbox.commands.append,
    )


def _controller(settings: Settings, store: Store, inbox: Inbox) -> Link:
    require_extra()
    from blast_agent.links.opcua.link import OpcUaLink

    def for_the_plant(status: Status) -> PlantStatus:
        return status.for_the_plant(*store.alarms())

    assert settings.opcua
    return OpcUaLink(settings.opcua, settings.context, inbox.context.hear, inbox.commands.append, for_the_plant)


KINDS = {
    BROKER: LinkKind(("mqtt", "sparkplug", "context"), _broker),
    "opcua": LinkKind(("opcua", "context"), _controller),
}
"""Each kind of link, by the name under which the status gives its health."""
