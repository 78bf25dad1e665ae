import datetime as dt
import os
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
