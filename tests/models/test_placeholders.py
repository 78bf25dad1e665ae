import datetime as dt
import os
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


@given(st.text("{}:$%a k.d0\n'\"\\"))
def test_any_template_is_filled_or_refused_in_words(text):
    try:
        filled = fill(text, VALUES, "here")
    except EnkfError as error:
        assert str(error).startswith("here: {")
    else:
        assert filled == text or "{" in text


@given(st.text(" '\"$;&|`\\(){}*é\n-ab"))
def test_a_value_reaches_the_program_as_it_is_however_the_placeholder_is_quoted(value):
    code, variables = fill_command("""printf '%s\\0' {v} "it's {v}" '"{v}' \\"{v}""", {"v": value})
    printed = subprocess.run(
        ["bash", "-c", code], env=os.environ | variables, capture_output=True, check=True
    )
    assert printed.stdout.decode().split("\0")[:-1] == [value, f"it's {value}", f'"{value}', f'"{value}']
