"""Any fault as one line that is safe to show."""

import os
import ssl

from relay.api.errors import Fatal, Reject, Retry
from relay.api.secrets import mask
from relay.language.escapes import printable

_LONGEST = 600


def excerpt(text: str | bytes, limit: int = _LONGEST) -> str:
    """The start of untrusted text, with secrets masked and control characters spelled out."""
    window = text[: limit + 8192]  # a secret may straddle the cut, so mask well past it
    shown = mask(window.decode(errors="replace") if isinstance(window, bytes) else window)
    cut = len(shown) > limit or len(window) < len(text)
    return printable(shown[:limit]) + ("…" if cut else "")


def explain(error: BaseException) -> str:
    """Why something failed, without a traceback or a secret."""
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    if isinstance(error, Retry | Fatal | Reject):
        return excerpt(str(error))
    if isinstance(error, ssl.SSLCertVerificationError):
        return excerpt(
            f"the server's TLS certificate is not trusted ({error.verify_message}); "
            "set tls.ca to its authority"
        )
    if isinstance(error, ConnectionError) and error.errno:
        return os.strerror(error.errno).lower()
    if isinstance(error, TimeoutError) and not str(error):
        return "timed out"
    name = type(error).__name__
    notes = "".join(f" ({note})" for note in getattr(error, "__notes__", ()))
    return excerpt((f"{name}: {error}" if str(error) else name) + notes)
