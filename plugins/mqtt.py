"""The `mqtt` sink: its options, and the host's calls. `mqtt_session` does the talking."""

from collections.abc import Mapping, Sequence
from hashlib import sha256
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, field_validator, model_validator

from relay import Interval, Message, Retry, Secret, Sink, SinkContext, Size, Template, Tls, hookimpl

from .home_assistant import HomeAssistantOptions, identifier
from .mqtt_address import Address, check_text, check_topic

if TYPE_CHECKING:
    from .mqtt_session import Session

Text = Annotated[str, AfterValidator(check_text)]
Topic = Annotated[str, AfterValidator(check_topic)]


class MqttSink(Sink):
    """Publishes to an MQTT broker, and can announce sensors to Home Assistant."""

    name = "mqtt"

    class Options(Sink.Options):
        url: str
        """The broker: `mqtt://`, `mqtts://`, `ws://` or `wss://`. It may hold `user:password@`."""
        username: Text | None = None
        """Takes the place of the URL's."""
        password: Secret | None = None
        """Takes the place of the URL's."""
        tls: Tls = Field(default_factory=Tls)
        """For `mqtts://` and `wss://`."""
        client_id: Text | None = None
        """By default, one that is stable and unique. A cluster adds `-NODE`."""
        topic: Template = Template("relay/{source}/{key}")
        """Where each event goes."""
        qos: int = Field(default=1, ge=0, le=2)
        """0, 1 or 2."""
        retain: bool = False
        """Have the broker keep each topic's last message for new subscribers."""
        version: Literal["5", "3.1.1"] = "5"
        """`5` falls back to 3.1.1 with a broker that refuses it."""
        status_topic: Topic | None = None
        """Holds a retained `online` or `offline`, with a will. A cluster adds `/NODE`."""
        message_expiry: Annotated[Interval, Field(lt=2**32 - 1)] | None = None
        """On MQTT 5, how long the broker may keep a message, queued or retained."""
        keepalive: Annotated[Interval, Field(ge=1, le=65_535)] = 60.0
        """How long a silent broker is trusted. It sends the will after 1.5 times this."""
        max_packet_size: Annotated[Size, Field(ge=128)] | None = None
        """The broker's limit, which 3.1.1 cannot announce. Larger messages are dead letters."""
        probe_topic: Topic = "$relay/probe"
        """Gets test messages when one event seems to make the broker disconnect."""
        home_assistant: HomeAssistantOptions | None = None
        """`true`, or these options: make each key a Home Assistant sensor."""

        @field_validator("url")
        @classmethod
        def _url_is_a_broker(cls, url: str) -> str:
            Address.parse(url)
            return url

        @field_validator("topic")
        @classmethod
        def _topic_is_legal(cls, topic: Template) -> Template:
            check_topic(topic.outline("_"))
            return topic

        @field_validator("version", mode="before")
        @classmethod
        def _version_as_text(cls, version: Any) -> str:
            return str(version).removesuffix(".0")

        @field_validator("home_assistant", mode="before")
        @classmethod
        def _true_means_defaults(cls, given: Any) -> Any:
            word = str(given).lower() if isinstance(given, bool | str) else None
            if word in ("true", "yes", "on"):
                return {}
            return None if word in ("false", "no", "off") else given

        @model_validator(mode="after")
        def _options_agree(self) -> Self:
            address = Address.parse(self.url)
            if (self.password or address.password) and not (self.username or address.username):
                raise ValueError("a password needs a username")
            if self.tls != Tls() and not address.secure:
                raise ValueError("tls is set, but the url is not encrypted; use mqtts:// or wss://")
            if self.message_expiry and self.version != "5":
                raise ValueError("message_expiry needs version: 5")
            return self

    options: Options

    def __init__(self, options: Options, context: SinkContext | None = None) -> None:
        super().__init__(options, context)
        self._session: Session | None = None

    @property
    def client_id(self) -> str:
        context = self.context
        if given := self.options.client_id:
            return f"{given}-{context.node}" if context.node else given
        # At most 23 characters, which is all that a broker must accept.
        unique = sha256(ascii((context.instance, context.node, context.name)).encode())
        return f"relay-{context.name[:8]}-{unique.hexdigest()[:8]}"

    @property
    def status_topic(self) -> str | None:
        if given := self.options.status_topic:
            return f"{given}/{self.context.node}" if self.context.node else given
        if discovery := self.options.home_assistant:  # its sensors need a will
            return f"{discovery.prefix}/relay/{identifier(self.client_id)}/status"
        return None

    async def open(self) -> None:
        from .mqtt_session import Session  # it imports paho

        if self._session is None:
            self._session = Session(self.options, self.context, self.client_id, self.status_topic)
        await self._session.open()

    async def send(self, messages: Sequence[Message]) -> None:
        if self._session is None:
            raise Retry("not connected")
        await self._session.send(messages)

    async def sources_changed(self, states: Mapping[str, str]) -> None:
        if self._session:
            await self._session.sources_changed(states)

    async def close(self) -> None:
        if self._session:
            await self._session.close()


@hookimpl
def relay_sinks() -> list[type[Sink]]:
    return [MqttSink]
