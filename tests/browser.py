"""Headless Chromium for tests. `from browser import browser` gives a module the fixture."""

import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from servers import PATIENCE_SECONDS, require_program

SHELL = "chromium-headless-shell"
FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
DESKTOP, PHONE = (1280, 800), (390, 844)


class Tab:
    """An open address. `page` is Playwright's; errors and requests are kept from the start."""

    def __init__(self, page, address: str) -> None:
        self.page = page
        self.errors: list[str] = []
        self.requests: list[str] = []
        self._origin = urlsplit(address)[:2]
        page.set_default_timeout(1000 * PATIENCE_SECONDS)
        page.on("console", lambda line: line.type == "error" and self.errors.append(line.text))
        page.on("pageerror", lambda error: self.errors.append(str(error)))
        page.on("request", lambda request: self.requests.append(request.url))
        page.route(self._is_foreign, lambda route: route.abort())
        page.goto(address)

    @property
    def foreign_requests(self) -> list[str]:
        """Requests for anywhere but the address's own origin. They are stopped before they leave."""
        return list(filter(self._is_foreign, self.requests))

    def _is_foreign(self, url: str) -> bool:
        return urlsplit(url).scheme not in ("data", "blob") and urlsplit(url)[:2] != self._origin


class Browser:
    def __init__(self, chromium) -> None:
        self.chromium = chromium

    def open(self, target: str | Path, size: tuple[int, int] = DESKTOP, theme: str = "light") -> Tab:
        """Load a URL or a file in a new window, which lasts until it is closed or the module ends."""
        viewport = dict(zip(("width", "height"), size, strict=True))
        page = self.chromium.new_page(viewport=viewport, color_scheme=theme, locale="en-GB")
        return Tab(page, target.resolve().as_uri() if isinstance(target, Path) else target)


# Playwright holds the thread's event loop while it runs, so it must not outlive the module.
@pytest.fixture(scope="module")
def browser() -> Iterator[Browser]:
    # The whole browser also builds an address bar for each window, which costs more than the pages do.
    program = shutil.which(SHELL) or require_program("chromium", SHELL)
    try:
        from playwright.sync_api import sync_playwright
    except ImportError:
        give_up = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        give_up('Playwright is missing; install it with: pip install -e ".[dev]"')
    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=program, args=FLAGS)
        try:
            yield Browser(chromium)
        finally:
            chromium.close()
