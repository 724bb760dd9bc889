"""The QBit class and its helpers."""

from planewise._qbit._column import QBit
from planewise._qbit._quantize import dequantize, quantize

__all__ = ["QBit", "dequantize", "quantize"]
