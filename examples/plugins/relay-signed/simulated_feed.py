"""A feed on loopback that checks each login. Run it to serve on port 8790 until Ctrl-C."""

import hmac
import json
import signal
import time
from contextlib import suppress

from relay.testing import Close, Expect, WebSocketFeed

SECRETS = {"demo": "demo-secret"}
TRADES_PER_CONNECTION = 3


def simulated_feed(port=0):
    """It hangs up after a few trades, so that a client must sign again and resume."""
    used_nonces = set()

    def fault_in(login):
        signed = "{account}:{time}:{nonce}".format(**login).encode()
        secret = SECRETS.get(login["account"])
        if secret is None:
            return "unknown account"
        expected = hmac.new(secret.encode(), signed, "sha256").hexdigest()
        if not hmac.compare_digest(login["signature"], expected):
            return "bad signature"
        if abs(time.time() - login["time"]) > 30 or login["nonce"] in used_nonces:
            return "old login"
        used_nonces.add(login["nonce"])
        return None

    def script(request):
        yield Expect()
        if fault := fault_in(json.loads(request.received[0])):
            yield {"type": "denied", "reason": fault}
        else:
            yield {"type": "welcome"}
            first = int(request.query.get("after", ["0"])[0]) + 1
            for number in range(first, first + TRADES_PER_CONNECTION):
                yield {"type": "trade", "number": number, "symbol": "XAU", "price": f"{number}.50"}
        yield Close()

    return WebSocketFeed(script, port=port)


if __name__ == "__main__":
    with simulated_feed(8790) as feed, suppress(KeyboardInterrupt):
        print(f"Serving simulated trades on {feed.url}")
        signal.pause()
