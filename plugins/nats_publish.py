"""Messages as NATS protocol commands, checked first: the server hangs up on one that is too big."""

from collections.abc import Mapping, Sequence

from relay import Message, Template

MAX_SUBJECT = 3968
"""By default a server takes a command line of 4,096 bytes, reply subject and sizes included."""


class Publisher:
    """Encodes publishes, and rejects the messages that the server could never take."""

    def __init__(self, subject: Template, headers: Mapping[str, Template], limit: int) -> None:
        self._subject = subject.subject
        self._headers = [(name, value.header) for name, value in headers.items()]
        self._names_type = "content-type" in map(str.lower, headers)
        self.limit = limit

    def subject(self, message: Message) -> bytes:
        return self._subject(message.event).encode()

    def headers(self, message: Message) -> bytes:
        """The lines of the configured headers, and the content type unless it is plain JSON."""
        lines = "".join([f"{name}: {value(message.event)}\r\n" for name, value in self._headers])
        if message.content_type != "application/json" and not self._names_type:
            lines += f"Content-Type: {message.content_type}\r\n"
        return lines.encode()

    def size(self, message: Message, headers: bytes) -> int:
        return len(message.payload) + (len(headers) + len(b"NATS/1.0\r\n\r\n") if headers else 0)

    def fault(self, message: Message, subject: bytes, headers: bytes) -> str | None:
        if len(subject) > MAX_SUBJECT:
            return f"the subject has {len(subject):,} bytes, and NATS takes {MAX_SUBJECT:,}"
        if (size := self.size(message, headers)) > self.limit:
            return (
                f"the message is too large: {size:,} bytes with its headers, "
                f"and the server's max_payload is {self.limit:,}"
            )
        return None

    def core(self, messages: Sequence[Message]) -> bytes:
        """The commands for a whole batch."""
        commands = []
        render, limit, plain = self._subject, self.limit, not self._headers
        for message in messages:
            subject, payload = render(message.event).encode(), message.payload
            if (
                plain
                and message.content_type == "application/json"
                and len(payload) <= limit
                and len(subject) <= MAX_SUBJECT
            ):
                commands.append(b"PUB %b %d\r\n%b\r\n" % (subject, len(payload), payload))
            elif fault := self.fault(message, subject, headers := self.headers(message)):
                message.reject(fault)
            else:
                commands.append(command(subject, b"", headers, payload))
        return b"".join(commands)

    def reject_cause_of(self, hangup: Exception, messages: Sequence[Message]) -> None:
        """A server with a lower limit than it told us names none: the largest message broke it."""
        waiting = [message for message in messages if not message.settled]
        if waiting and "maximum control line" in str(hangup):
            culprit = max(waiting, key=lambda message: len(self.subject(message)))
            culprit.reject("the subject is too long for the server's max_control_line")
        elif waiting and "maximum payload" in str(hangup):
            culprit = max(waiting, key=lambda message: self.size(message, self.headers(message)))
            culprit.reject("the message is too large for the server's max_payload")


def command(subject: bytes, reply: bytes, headers: bytes, payload: bytes) -> bytes:
    if not headers:
        return b"PUB %b %b %d\r\n%b\r\n" % (subject, reply, len(payload), payload)
    size = len(headers) + len(b"NATS/1.0\r\n\r\n")
    return b"HPUB %b %b %d %d\r\nNATS/1.0\r\n%b\r\n%b\r\n" % (
        subject,
        reply,
        size,
        size + len(payload),
        headers,
        payload,
    )


def denial(subject: str) -> str:
    return f"permission denied: this NATS user may not publish to {subject}"
