"""A STAND-IN for a paid model. No model runs here: the pictures are gradients, and the sentences come from rules.

Put your provider's calls in the place of these functions.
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


def write_report(inputs: dict) -> dict:
    time.sleep(_SECONDS_PER_CALL)
    return {"inputs": inputs, "text": f"Report {keys.of(inputs)[:12]}, written at {time.time():.6f}"}


def answer(prompt: str, context: str) -> str:
    time.sleep(_SECONDS_PER_CALL)
    return f"An answer to {prompt!r}, from {len(context):,} characters of context."


def was_watched(proof: str) -> bool:
    """Stands in for a call to an ad network."""
    return proof == "watched"


def render_pdf(line: str) -> bytes:
    """One page, with one line of ASCII text."""
    text = f"BT /F 12 Tf 72 760 Td <{line.encode('ascii', 'replace').hex()}> Tj ET"
    objects = [
        "<< /Type /Catalog /Pages 2 0 R >>",
        "<< /Type /Pages /Kids [3 0 R] /Count 1 >>",
        "<< /Type /Page /Parent 2 0 R /MediaBox [0 0 595 842] /Contents 4 0 R /Resources << /Font << /F 5 0 R >> >> >>",
        f"<< /Length {len(text)} >>\nstream\n{text}\nendstream",
        "<< /Type /Font /Subtype /Type1 /BaseFont /Helvetica >>",
    ]
    document, table = "%PDF-1.4\n", "xref\n0 6\n0000000000 65535 f \n"
    for number, body in enumerate(objects, start=1):
        table += f"{len(document):010} 00000 n \n"
        document += f"{number} 0 obj\n{body}\nendobj\n"
    return f"{document}{table}trailer\n<< /Size 6 /Root 1 0 R >>\nstartxref\n{len(document)}\n%%EOF\n".encode()
