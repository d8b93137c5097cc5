"""Tokens files for tests."""

import hashlib


def secret(name):
    return f"the-secret-of-{name}-123"


def write_tokens(file, tokens):
    hashes = {name: hashlib.sha256(secret(name).encode()).hexdigest() for name in tokens}
    file.write_text("".join(f'[{name}]\nsha256 = "{hashes[name]}"\n{rights}\n' for name, rights in tokens.items()))
    return file
