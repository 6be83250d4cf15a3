"""Where one connection stands in its handshake."""

import time
from collections import deque
from collections.abc import Callable, Sequence

from relay.api.explain import excerpt
from relay.api.units import format_duration
from relay.language.exact_json import encode_json
from relay.language.scope import Scope
from relay.rules.spec import Step


class Handshake:
    def __init__(self, steps: Sequence[Step], scope: Scope, send: Callable[[bytes], None]) -> None:
        self.scope = scope
        """The frame that was last expected, which later sends may quote."""
        self.number = 0
        """The current step, counted from 1."""
        self.deadline = 0.0
        self.waiting: Step | None = None
        self._steps = steps
        self._send = send
        self._instead: deque[str] = deque(maxlen=2)

    def advance(self) -> None:
        """Take steps until one has to wait."""
        self.waiting = None
        self._instead.clear()
        for step in self._steps[self.number :]:
            self.number += 1
            if step.send is not None:
                self._send(step.send.encode(self.scope))
            if step.expect is not None:
                self.waiting = step
                self.deadline = time.monotonic() + step.timeout
                return

    def expects(self, scope: Scope) -> bool:
        if self.waiting and self.waiting.expect and self.waiting.expect.holds(scope):
            self.scope = scope
            return True
        self._instead.append(excerpt(scope.frame.data, 160))
        return False

    def describe_wait(self) -> str:
        assert self.waiting and self.waiting.expect
        wanted = excerpt(encode_json(self.waiting.expect.source), 160)
        came = f"last came {' and '.join(self._instead)}" if self._instead else "nothing came"
        return f"handshake step {self.number} waited for {wanted}, but {came}"

    def describe_timeout(self) -> str:
        assert self.waiting
        return f"timed out after {format_duration(self.waiting.timeout)}: {self.describe_wait()}"
