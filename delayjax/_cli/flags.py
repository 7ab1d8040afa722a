"""The library's messages name keywords. On the command line they must name flags."""

import re

_PATTERNS = {
    r'\b(model|noise|initial|dropouts)="([a-z-]+)"': r"--\1 \2",
    r"\bpoles=(\d+)": r"--poles \1",
    r"\bdrift=True": "--drift",
    r"\(skip\)": "(--skip N)",
    r"\binput_before\b": "--input-before",
    r"\bmax_dead_time\b": "--max-dead-time",
    r", which is a linear\.Oscillator": "",
    r"A key of bounds": "The name in --fix or --bound",
}


def with_flags(text: str) -> str:
    """`text`, with its advice as the user would type it."""
    for pattern, flag in _PATTERNS.items():
        text = re.sub(pattern, flag, text)
    return text
