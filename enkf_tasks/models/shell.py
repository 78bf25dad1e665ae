"""Reading bash code far enough to know how each place in it is quoted.

A value is never written into the code. It is passed in a variable, and the code gets a reference to that,
spelt to suit the quotes around it. So if this module misreads some code, a value may arrive changed, but is
not run. The rules are those of the Bash Reference Manual, sections 3.1.2, 3.5.3 to 3.5.5 and 3.6.6.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass

from enkf_tasks.errors import EnkfError

# No shell code can hold a NUL, so a pair of them marks where a variable's value belongs.
_SLOT = re.compile(r"\0(\w+)\0")
_HERE_DOCUMENT = re.compile(r"""<<(-?)[ \t]*((?:[^\s'"\\;&|<>()]|\\.|'[^']*'|"[^"]*")+)""")
_QUOTING = re.compile(r"""\\(.)|'([^']*)'|"([^"]*)\"""")
_COMMENT = re.compile(r"#[^\n]*")
_CASE = re.compile(r"(case|esac)(?![^\s;&|)])")
_BEFORE_COMMAND = re.compile(r"(^|[\n;&|(){!]|\b(if|then|elif|else|while|until|do|time))[ \t]*\Z")
_PATTERN_OPERATOR = re.compile(r"(\w+(\[[^]]*\])?|[@*])[#%/^,]")
_ARITHMETIC = re.compile(r"[\w\s.+*/%()-]*")


def slot(variable: str) -> str:
    """Return the mark that `with_references` replaces by a reference to a variable."""
    return f"\0{variable}\0"


def delimiters(code: str) -> list[str]:
    """Return the words that may end a here-document in some code."""
    return [_unquoted(match[2]) for match in _HERE_DOCUMENT.finditer(code)]


def _unquoted(word: str) -> str:
    return _QUOTING.sub(lambda match: match[1] or match[2] or match[3] or "", word)


@dataclass(frozen=True)
class _HereDocument:
    """A here-document whose text begins on the next line. Its operator is the output's piece `number`."""

    number: int
    dash: str
    word: str


class _Scanner:
    """Copies code to `pieces`, and replaces its slots. Each method reads one construct, up to its end.

    `prose` lists where the comments and the texts of here-documents lie.
    """

    def __init__(self, code: str, variables: Mapping[str, str]) -> None:
        self._code, self._variables, self._at = code, variables, 0
        self._waiting: list[_HereDocument] = []
        self.pieces: list[str] = []
        self.prose: list[tuple[int, int]] = []

    def _more(self) -> bool:
        return self._at < len(self._code)

    def _copy(self, count: int = 1) -> None:
        self.pieces.append(self._code[self._at : self._at + count])
        self._at += count

    def _take(self, text: str) -> bool:
        """Copy a text if it comes next, and tell whether it did."""
        if found := self._code.startswith(text, self._at):
            self._copy(len(text))
        return found

    def _slot(self, spelling: str) -> bool:
        """Replace a slot if one comes next, and tell whether it did. `spelling` has %s for the reference."""
        if match := _SLOT.match(self._code, self._at):
            self.pieces.append(spelling % f"${{{match[1]}}}")
            self._at = match.end()
        return bool(match)

    def _backslash(self, before_slot: str) -> bool:
        """Copy an escape if one comes next. Before a slot it would spoil the reference, and is replaced."""
        if self._code.startswith("\\\0", self._at):
            self.pieces.append(before_slot)
            self._at += 1
        elif self._code.startswith("\\", self._at):
            self._copy(2)
        else:
            return False
        return True

    def _expansion(self, quote: str | None) -> bool:
        """Read an expansion if one comes next. `quote` is as for `text`, or None outside all quotes."""
        if self._take("$$") or self._arithmetic("$(("):
            return True
        if self._take("$("):
            self.commands(nested=True)
        elif self._take("${"):
            self._parameter(quote)
        elif self._take("`"):
            self._backticks(quote)
        else:
            return False
        return True

    def _part_of_word(self) -> None:
        """Read a slot, an escape, an expansion, a quoted text or one character, outside all quotes."""
        if self._slot('"%s"') or self._backslash("") or self._expansion(None):
            return
        if self._take("'"):
            while self._more() and not self._take("'"):
                if not self._slot("""'"%s"'"""):
                    self._copy()
        elif self._take("$'"):
            while self._more() and not self._take("'"):
                if not (self._slot("""'"%s"$'""") or self._backslash("\\\\")):
                    self._copy()
        elif self._take('"'):
            self.text('"')
        else:
            self._copy()

    def text(self, quote: str) -> None:
        """Read up to a closing double `quote`; or if that is empty, all the text of a here-document."""
        while self._more() and not (quote and self._take(quote)):
            if not (self._slot("%s") or self._backslash("\\\\") or self._expansion(quote)):
                self._copy()

    def _parameter(self, quote: str | None) -> None:
        """Read the rest of `${...}`. Within double quotes, a single quote is special only in a pattern."""
        as_word = quote is None or _PATTERN_OPERATOR.match(self._code, self._at)
        while self._more() and not self._take("}"):
            if as_word:
                self._part_of_word()
            elif self._take('"'):
                self.text('"')
            elif not (self._slot("%s") or self._backslash("\\\\") or self._expansion(quote)):
                self._copy()

    def _arithmetic(self, opening: str) -> bool:
        """Read arithmetic if it comes next, and tell whether it did. `((a); b)` is a subshell instead."""
        start, count, depth = self._at, len(self.pieces), 0
        if not self._take(opening):
            return False
        own = []
        while self._more() and (depth or self._code[self._at] != ")"):
            depth += {"(": 1, ")": -1}.get(self._code[self._at], 0)
            if match := _SLOT.match(self._code, self._at):
                own.append(self._variables[match[1]])
            if not (self._slot("%s") or self._expansion('"')):
                self._copy()
        if not self._take("))"):
            self._at = start
            del self.pieces[count:]
            return False
        # Bash runs the commands in an array's index, even if it comes from a variable.
        if wrong := [value for value in own if not _ARITHMETIC.fullmatch(value)]:
            raise EnkfError(
                f"model.command: a placeholder inside (( )) has the value {wrong[0]!r}, which is not a"
                " number. Give it a number, or move it out of the arithmetic."
            )
        return True

    def _backticks(self, quote: str | None) -> None:
        """Read the rest of `...`, from which the shell removes one level of backslashes before it runs it."""
        start = self._at
        while self._more() and self._code[self._at] != "`":
            self._at += 2 if self._code[self._at] == "\\" else 1
        inner = self._code[start : self._at]
        if "\0" in inner:
            plain = re.sub(rf"\\([\\$`{quote or ''}])", r"\1", inner)
            inner = re.sub(r"[\\`]", r"\\\g<0>", with_references(plain, self._variables))
        self.pieces.append(inner)
        self._copy()

    def _here_document(self, document: _HereDocument) -> None:
        """Read the text of a here-document and its last line."""
        delimiter, start = _unquoted(document.word), self._at
        indent = r"\t*" if document.dash else ""
        last = re.compile(rf"^{indent}{re.escape(delimiter)}$\n?|\Z", re.MULTILINE).search(self._code, start)
        assert last
        body, ending, self._at = self._code[start : last.start()], last[0], last.end()
        self.prose.append((start, last.start()))
        if delimiter == document.word:
            inner = _Scanner(body, self._variables)
            inner.text("")
            body = "".join(inner.pieces)
        elif "\0" in body:
            # A quoted delimiter allows no references. So it loses its quotes, and the text is escaped.
            bare = "ENKF_END"
            while bare in self._code:
                bare += "_"
            body = _SLOT.sub(r"${\1}", re.sub(r"[\\$`]", r"\\\g<0>", body))
            self.pieces[document.number] = f"<<{document.dash}{bare}"
            ending = f"{bare}\n" if ending else ""
        self.pieces += [body, ending]

    def commands(self, nested: bool = False) -> None:
        """Read commands up to the end of the code, or if they are `nested` in `$(`, up to its `)`."""
        # A pattern of `case` ends with a parenthesis that closes nothing.
        unclosed: list[str] = []
        outer, self._waiting = self._waiting, []
        begins_word = True
        while self._more():
            code, at = self._code, self._at
            if begins_word and (match := _COMMENT.match(code, at)):
                self.prose.append(match.span())
                self.pieces.append(_SLOT.sub(r"${\1}", match[0]))
                self._at = match.end()
            elif begins_word and (match := _CASE.match(code, at)) and _BEFORE_COMMAND.search(code, 0, at):
                if match[0] == "case":
                    unclosed.append("case")
                elif unclosed[-1:] == ["case"]:
                    unclosed.pop()
                self._copy(len(match[0]))
            elif self._take("\\\n"):
                continue
            elif self._take("<<<") or self._arithmetic("(("):
                pass
            elif match := _HERE_DOCUMENT.match(code, at):
                if "\0" in match[2]:
                    raise EnkfError("model.command: a placeholder cannot end a here-document. Write EOF.")
                self._waiting.append(_HereDocument(len(self.pieces), match[1], match[2]))
                self._copy(len(match[0]))
            elif self._take("\n"):
                while self._waiting:
                    self._here_document(self._waiting.pop(0))
            elif self._take("("):
                unclosed.append("(")
            elif self._take(")"):
                if nested and not unclosed:
                    break
                if unclosed[-1:] == ["("]:
                    unclosed.pop()
            else:
                self._part_of_word()
            begins_word = code[at] in " \t\n;&|()<>"
        self._waiting = outer + self._waiting


def with_references(code: str, variables: Mapping[str, str]) -> str:
    """Return code in which each slot is a reference that gives its variable's value exactly, as text."""
    scanner = _Scanner(code, variables)
    scanner.commands()
    return "".join(scanner.pieces)


def without_apostrophes(code: str) -> str:
    """Return code with a space for each quotation mark that is unpaired in a comment or a here-document.

    Such a mark quotes nothing, and would mislead a search for the code's words.
    """
    scanner = _Scanner(code, {})
    scanner.commands()
    for start, end in scanner.prose:
        prose = re.sub(r"""('[^'\n]*'|"[^"\n]*")|['"]""", lambda match: match[1] or " ", code[start:end])
        code = code[:start] + prose + code[end:]
    return code
