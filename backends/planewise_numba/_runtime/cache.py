"""Compiled code on disk.

An entry's name is a hash of everything that went into it: all the source of this package
and of the specification, the compilers' versions and settings, and the processor. So an
entry is either right or never looked up. The cache lies outside the installation, and
one that cannot be read or written only costs time.
"""

import hashlib
import os
import secrets
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

import llvmlite
import numba
import numpy as np

import planewise.spec
import planewise_numba
from planewise_numba._runtime.target import host

DIGEST_BYTES = 32


def load(key: str) -> bytes | None:
    """Return an entry, if it is there and whole."""
    try:
        content = _path(key).read_bytes()
    except (OSError, RuntimeError):
        return None
    digest, payload = content[:DIGEST_BYTES], content[DIGEST_BYTES:]
    return payload if digest == hashlib.sha256(payload).digest() else None


def save(key: str, payload: bytes) -> None:
    """Store an entry, if that is possible. Processes may race: the rename is atomic."""
    with suppress(OSError, RuntimeError):
        path = _path(key)
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        temporary = path.with_suffix(f".{secrets.token_hex(8)}")
        try:
            temporary.write_bytes(hashlib.sha256(payload).digest() + payload)
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)


def _path(key: str) -> Path:
    return _root() / _fingerprint() / hashlib.sha256(key.encode()).hexdigest()[:32]


def _root() -> Path:
    """Return the cache's folder. Raises RuntimeError for a user with no home."""
    if folder := os.environ.get("PLANEWISE_CACHE_DIR"):
        return Path(folder)
    folder = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME")
    return Path(folder or Path.home() / ".cache") / "planewise"


@cache
def _fingerprint() -> str:
    versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__
    settings = numba.config.BOUNDSCHECK, int(numba.config.OPT), numba.config.DEBUGINFO_DEFAULT
    digest = hashlib.sha256(repr((versions, settings, host())).encode())
    for package in (planewise_numba, planewise.spec):
        sources = sorted(Path(package.__path__[0]).rglob("*.py"))
        if not sources:
            raise RuntimeError("without the source there is no telling a stale entry")
        for source in sources:
            digest.update(hashlib.sha256(source.read_bytes()).digest())
    return digest.hexdigest()[:32]
