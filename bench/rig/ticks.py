"""Numbered goldprice ticks of 110 bytes. The number is the price's fraction."""

import re

PRIMER = 0
"""Sent before the clock starts, until it arrives. Measured ticks count from 1."""
MOST = 9_999_999
NUMBER = re.compile(rb'"price":"3\.(\d{7})"')
NUMBER_SIZE = len(b'"price":"3.0000000"')


def tick(number: int) -> bytes:
    return (
        b'{"type":"tick","symbol":"XAU-USD-SPOT","price":"3.%07d","conf":"0.41",'
        b'"computed_at":"2026-06-21T14:22:01Z"}' % number
    )
