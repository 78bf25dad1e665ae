"""Programs that some tests need, and a page as headless Chromium shows it."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest

# What went wrong, what was fetched, and what is broken or reaches beyond the window.
_WATCH = (
    "<script>const errors = []; addEventListener('error', (e) => errors.push(String(e.message)),"
    " true)</script>"
)
_PROBE = """<script>addEventListener("load", async () => {
  const found = await (async () => { %s })().catch((error) => errors.push(String(error)));
  const all = (selector) => [...document.querySelectorAll(selector)];
  const empty = all(".drawing").filter((each) => !(each.querySelector("svg").getBBox().width > 0));
  const faults = [...errors, ...performance.getEntriesByType("resource").map((each) => each.name)];
  faults.push(...empty.map((each) => "empty: " + each.ariaLabel));
  faults.push(...all("img").filter((image) => !image.naturalWidth).map(() => "a broken image"));
  if (document.documentElement.scrollWidth > innerWidth) faults.push("wider than the window");
  document.body.innerHTML = "<pre id=probe></pre>";
  document.querySelector("#probe").textContent = JSON.stringify({ found, faults });
})</script>"""
_FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    " --disable-component-update --disable-sync --window-size=1200,900 --virtual-time-budget=5000 --dump-dom"
)


def program(*names):
    """Its path. Without it the test is skipped, and in CI it fails."""
    if path := next(filter(None, map(shutil.which, names)), None):
        return path
    (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{names[0]} is not on the PATH")


def in_browser(page, scratch, script):
    """What the body of an async function returns once the page has loaded, as it must without a fault."""
    copy = scratch / "probed.html"
    copy.write_text(page.read_text().replace("<head>", f"<head>{_WATCH}", 1) + _PROBE % script)
    command = [program("chromium", "chromium-browser", "google-chrome"), *_FLAGS.split()]
    # Chromium refuses to start its sandbox as root.
    command += [f"--user-data-dir={scratch / 'profile'}", *["--no-sandbox"] * (os.geteuid() == 0)]
    done = subprocess.run([*command, copy.as_uri()], capture_output=True, text=True, timeout=300)
    probe = re.search(r'(?s)<pre id="probe">(.*?)</pre>', done.stdout)
    assert probe, done.stderr
    result = json.loads(html.unescape(probe[1]))
    assert result["faults"] == []
    return result["found"]
