"""The properties of bit-sliced vectors."""
