import datetime as dt
import os
import random
import re
import subprocess

import pytest
from hypothesis import given
from hypothesis import strategies as st

from enkf_tasks import EnkfError
from enkf_tasks.models.placeholders import fill, fill_command

VALUES = {"member": 7, "k": 0.1 + 0.2, "on": True, "end": dt.datetime(2020, 1, 31, 6)}


@pytest.mark.parametrize(
    ("text", "filled"),
    [
        ("{member} {member:03d} {k} {k:.2e} {on}", "7 007 0.30000000000000004 3.00e-01 true"),
        ("{end} {end:%Y%m%d %H:%M}", "2020-01-31T06:00:00 20200131 06:00"),
        ('{"a": {"b": {member}}} {a: 1} {} ${HOME}', '{"a": {"b": 7}} {a: 1} {} ${HOME}'),
        ("{{member}} {{other:3}}", "{member} {other:3}"),
    ],
)
def test_only_placeholders_are_filled(text, filled):
    assert fill(text, VALUES, "here") == filled


@pytest.mark.parametrize(
    ("text", "message"),
    [("{membr}", "Did you mean 'member'"), ("{k:03d}", "cannot format"), ("{end:.1f}", "is a date")],
)
def test_a_wrong_placeholder_is_refused(text, message):
    with pytest.raises(EnkfError, match=message):
        fill(text, VALUES, "here")


# Pieces of a template, and what each becomes. None ends in a way that would change the next one's meaning.
PIECES = {
    "{member}": "7",
    "{member:03d}": "007",
    "{k:.1f}": "0.3",
    "{end:%H:%M}": "06:00",
    "{{member}}": "{member}",
    "{{{member}}}": "{{member}}",
    "{ {member}}": "{ 7}",
    "'{on}'": "'true'",
    "\\{on}": "\\true",
} | {same: same for same in ("${member}", "{}", "{0}", "{k: 1}", "{k\n}", "{k.real}", "}", "$ ", "%s", "\n")}
TEMPLATES = st.lists(st.sampled_from(list(PIECES)))


@given(TEMPLATES)
def test_a_template_is_filled_piece_by_piece(pieces):
    assert fill("".join(pieces), VALUES, "here") == "".join(PIECES[piece] for piece in pieces)


@given(TEMPLATES, st.sampled_from(["{membr}", "{k:03d}", "{end:.1f}"]), TEMPLATES)
def test_a_wrong_placeholder_is_named_wherever_it_stands(before, wrong, after):
    with pytest.raises(EnkfError, match=f"^here: {re.escape(wrong)} "):
        fill("".join([*before, wrong, *after]), VALUES, "here")


@given(st.text(" '\"$;&|`\\(){}*é\n-ab"))
def test_a_value_reaches_the_program_as_it_is_however_the_placeholder_is_quoted(value):
    code, variables = fill_command("""printf '%s\\0' {v} "it's {v}" '"{v}' \\"{v}""", {"v": value})
    printed = subprocess.run(
        ["bash", "-c", code], env=os.environ | variables, capture_output=True, check=True
    )
    assert printed.stdout.decode().split("\0")[:-1] == [value, f"it's {value}", f'"{value}', f'"{value}']


class Script:
    """Random shell code that holds the placeholder {v}, each piece with the text that it stands for."""

    def __init__(self, seed):
        self.random = random.Random(seed)
        awkward = [*" '\"$;&|`\\(){}*#<é\n\t", "$(touch run)", "`touch run`", "\nE1\n", "$HOME"]
        self.value = self.random.choice(
            ["E1", "2", "", *("".join(self.random.choices(awkward, k=k)) + "." for k in (1, 2, 4, 8, 8))]
        )

    def joined(self, *makers):
        pieces = [self.random.choice(makers)() for _ in range(self.random.randint(1, 3))]
        return "".join(code for code, _ in pieces), "".join(text for _, text in pieces)

    def literal(self, *texts):
        text = self.random.choice(texts)
        return text, text

    def placeholder(self):
        return "{v}", self.value

    def substitution(self, depth):
        if not depth:
            return "$((1 << 2))", "4"
        code, text = self.commands(depth - 1)
        # The dot keeps the shell from dropping final newlines. Bash itself misreads a $( in "`...`".
        if self.random.random() < 0.5 or "$(" in code.replace("$((1", ""):
            return f"$( {code}printf .)", text + "."
        return "`" + re.sub(r"[\\`]", r"\\\g<0>", code) + "printf .`", text + "."

    def expanded(self, depth, *literals):
        """The inside of double quotes, or of a here-document that is not quoted."""
        return self.joined(
            self.placeholder,
            lambda: self.literal("it's ", " # ", "(", ")", "<<E ", *literals),
            lambda: self.substitution(depth),
            lambda: ("\\$\\\\", "$\\"),
            lambda: ("${unset:-{v} }", self.value + " "),
        )

    def word(self, depth):
        def quoted(opening, inside):
            return f"{opening}{inside[0]}{opening[-1]}", inside[1]

        def single():
            return self.joined(self.placeholder, lambda: self.literal('"', "\\", "$(", "`", " #", "<<E"))

        return self.joined(
            self.placeholder,
            lambda: self.random.choice([("a#b", "a#b"), ("\\'", "'"), ('\\"', '"')]),
            lambda: quoted("'", single()),
            lambda: quoted('"', self.expanded(depth)),
            lambda: ("$'\\'{v}\\t'", f"'{self.value}\t"),
            lambda: ("${unset:-'{v}'}", self.value),
        )

    def here_document(self, depth):
        name, dash = f"E{depth}", self.random.choice(["", "-"])
        word = self.random.choice([name, name, f"'{name}'", f'"{name}"', f"\\{name}"])
        if word == name:
            code, text = self.expanded(0, '"', "\n.")
        else:
            code, text = self.joined(self.placeholder, lambda: self.literal(*"'\"\\`)", "$(x) $y ", "\\\n."))
        indent = "\t" if dash else ""
        return f"cat <<{dash}{word} # it's\n{indent}{code}\n{indent}{name}\n", text + "\n"

    def commands(self, depth):
        def printed(form):
            code, text = self.word(depth)
            return form % f"printf '[%s]' {code}", f"[{text}]"

        return self.joined(
            lambda: printed("%s\n"),
            lambda: printed("%s>&1; "),
            lambda: printed("(%s)\n"),
            lambda: printed("case x in y) ;; x) %s;; esac\n"),
            lambda: self.here_document(depth),
            lambda: (self.random.choice(["# don't {v}\n", ': # 5" (\n', ": <<< case\n", "((1 << 2))\n"]), ""),
        )


@pytest.mark.slow
def test_a_value_arrives_whole_and_is_never_run_wherever_bash_meets_it(tmp_path):
    for seed in range(400):
        script = Script(seed)
        line, expected = script.commands(2)
        code, variables = fill_command(line, {"v": script.value})
        done = subprocess.run(
            ["bash", "-c", code], env=os.environ | variables, cwd=tmp_path, capture_output=True
        )
        assert (done.stdout.decode(), done.stderr) == (expected, b""), (seed, line, code)
        assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("line", "value", "printed"),
    [
        ("echo \\{v} \"\\{v}\" '\\{v}'", "a  b", "a  b \\a  b \\a  b"),
        ("x='a*b'; echo \"${x#{v} }\" \"${x#'{v}'}\"", "a*", "a*b b"),
        ("echo $(( {v} * 2 ))", "(1 + 2)", "6"),
        ("echo $((echo '{v}'); echo b)", "$a", "$a b"),
        ("cat <<A - /dev/fd/3 3<<'B'\n'{v}\nA\n$x{v}\nB\necho {v}", "*", "'*\n$x*\n*"),
    ],
)
def test_rarer_places_for_a_placeholder(line, value, printed):
    code, variables = fill_command(line, {"v": value})
    assert (
        subprocess.check_output(["bash", "-c", code], env=os.environ | variables, text=True) == f"{printed}\n"
    )


@pytest.mark.parametrize("line", ["echo $(( {v} + 1 ))", "(( {v} ))", 'echo "`echo $(({v}))`"'])
def test_arithmetic_is_not_given_a_value_that_it_would_run(line):
    with pytest.raises(EnkfError, match="which is not a number"):
        fill_command(line, {"v": "a[$(touch run)]"})
