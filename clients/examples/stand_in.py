"""A STAND-IN for a paid model. No model runs here: the pictures are gradients, and the sentences come from rules.

Put your provider's calls in the place of these two functions.
"""

import hashlib
import struct
import time
import zlib

from warmside import keys

NAME = "stand-in-1"
_SECONDS_PER_CALL = 0.01
_SIZES = {"16:9": (320, 180), "9:16": (180, 320), "4:3": (320, 240), "1:1": (256, 256)}


def draw(prompt: str, style: str, aspect_ratio: str) -> dict:
    time.sleep(_SECONDS_PER_CALL)
    if not prompt.strip() or aspect_ratio not in _SIZES:
        return {"success": False, "error": f"give a prompt, and one of the aspect ratios {', '.join(_SIZES)}"}
    width, height = _SIZES[aspect_ratio]
    colours = hashlib.sha256(f"{prompt} {style}".encode()).digest()
    shades = (bytes(colours[c] + (colours[c + 3] - colours[c]) * y // height for c in range(3)) for y in range(height))
    pixels = b"".join(b"\0" + shade * width for shade in shades)
    chunks = [b"IHDR" + struct.pack(">IIBBBBB", width, height, 8, 2, 0, 0, 0), b"IDAT" + zlib.compress(pixels), b"IEND"]
    framed = (struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk)) for chunk in chunks)
    return {"success": True, "png": b"\x89PNG\r\n\x1a\n" + b"".join(framed)}


def explain(test_name: str, language: str) -> tuple[str, float]:
    """A sentence, and a confidence from 0 to 1 that merely grows with the number of words."""
    time.sleep(_SECONDS_PER_CALL)
    words = keys.normalize_test_name(test_name)
    sentence = f"‘{words}’ 동작을 확인합니다." if language == "ko" else f"Checks that {words}."  # noqa: RUF001
    return sentence, round(1 - 1 / (1 + len(words.split())), 2)
