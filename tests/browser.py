"""Asking Chromium what a page looks like."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest

FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    *["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0),
]


def on_a_phone(path, expression):
    """The value of some JavaScript once the page has loaded. Chromium's own window is wider."""
    if not (browser := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed")
    probe = f"<script>onload = () => top.document.title = JSON.stringify({expression})</script>"
    page = html.escape(path.read_text(encoding="utf-8") + probe)
    frame = path.with_name("phone.html")
    phone = f'<meta charset="utf-8"><iframe width="375" height="800" srcdoc="{page}"></iframe>'
    frame.write_text(phone, encoding="utf-8")
    command = [
        browser,
        *FLAGS,
        "--dump-dom",
        f"--user-data-dir={path.with_name('profile')}",
        frame.as_uri(),
    ]
    shown = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120).stdout
    return json.loads(html.unescape(re.search("<title>(.*?)</title>", shown)[1]))
