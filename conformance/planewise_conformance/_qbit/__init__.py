"""The properties of QBit."""
