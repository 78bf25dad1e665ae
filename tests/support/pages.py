"""The project's Markdown pages, taken apart."""

import re
import shlex
from dataclasses import dataclass
from functools import cache

from markdown_it import MarkdownIt
from support.helpers import CHECKOUT

PAGES = [
    str(path.relative_to(CHECKOUT))
    for pattern in ("*.md", "docs/*.md", "config/*.md", "resources/examples/*/*.md")
    for path in sorted(CHECKOUT.glob(pattern))
]
# Directly above a block that is not about enkf-tasks, or cannot stand by itself.
NOT_RUN = "<!-- not run -->"


@dataclass(frozen=True)
class Block:
    """An indented block is in the language `sh`. `lead` is the paragraph above it."""

    language: str
    text: str
    lead: str


@cache
def tokens(page):
    return MarkdownIt("commonmark").enable("table").parse((CHECKOUT / page).read_text(encoding="utf-8"))


def blocks(page):
    found, lead = [], ""
    for token in tokens(page):
        if token.type in ("fence", "code_block") and lead != NOT_RUN:
            language = token.info.strip() if token.type == "fence" else "sh"
            found.append(Block({"bash": "sh", "shell": "sh"}.get(language, language), token.content, lead))
        lead = token.content.strip() or lead
    return found


def _inline(page):
    return [child for token in tokens(page) for child in token.children or ()]


def spans(page):
    """The code inside sentences and tables."""
    return [each.content for each in _inline(page) if each.type == "code_inline"]


def links(page):
    return [each.attrs[key] for each in _inline(page) for key in ("href", "src") if key in each.attrs]


def anchors(page):
    """As GitHub makes them from headings."""
    pairs = zip(tokens(page), tokens(page)[1:], strict=False)
    titles = (title.content for before, title in pairs if before.type == "heading_open")
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


def enkf_calls(code):
    """The arguments of each `enkf` in some shell code, loops and pipes included."""
    for line in code.replace("\\\n", " ").splitlines():
        if not re.search(r"\benkf ", line):
            continue
        words, call = shlex.shlex(line, posix=True, punctuation_chars=True), None
        words.whitespace_split = True
        for word in [*words, ";"]:
            if call is None:
                call = [] if word == "enkf" else None
            elif word and not word.strip(words.punctuation_chars):
                yield call
                call = None
            else:
                call.append(word)
