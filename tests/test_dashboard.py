"""The page in a real browser, and the demo from an installed wheel."""

import re
import subprocess
import sys
import zipfile
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect, sync_playwright

from builders import messages, vibration
from servers import ROOT, Process, program, publish

expect.set_options(timeout=150_000)


@contextmanager
def browse(url):
    """Open the page, and fail if it logs an error or asks anything of another host."""
    path, problems = program("chromium", "chromium-browser", "google-chrome"), []
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=path).new_page()
        page.on("pageerror", lambda error: problems.append(error))
        page.on("console", lambda line: line.type == "error" and problems.append(line.text))
        page.on("request", lambda r: r.url.startswith(url) or problems.append(r.url))
        page.goto(url)
        yield page
    assert problems == []


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder],
        cwd=ROOT,
        check=True,
    )
    return zipfile.ZipFile(next(folder.glob("*.whl")))


def test_the_wheel_installs_only_names_of_its_own(wheel):
    assert all(name.startswith("shm_") for name in wheel.namelist())


def test_the_demo_tells_its_story_from_the_wheel_alone(tmp_path, wheel):
    program("chromium", "chromium-browser", "google-chrome")
    wheel.extractall(tmp_path)  # first on the path of `python -m`, ahead of the checkout
    demo = Process(tmp_path)
    try:
        demo.launch(
            sys.executable,
            "-m",
            "shm_service",
            "demo",
            "--no-browser",
            "--port",
            str(demo.port),
            cwd=tmp_path,
        )
        with browse(demo.url) as page:
            bridge, column = (
                page.locator(f"[data-structure={name}]") for name in ("bridge", "column")
            )
            expect(bridge.locator(".progress")).to_contain_text("Learning the healthy state")
            expect(bridge.locator(".verdict")).to_contain_text("No loss of stiffness")
            expect(column.locator(".load p")).to_contain_text(re.compile(r"-4\.[23]\d* MN"))
            expect(page.locator(".alarm")).to_contain_text("element 4 of member 'main'")
            expect(bridge.locator(".element.lost title")).to_contain_text("main, element 4")
            expect(page.locator(".alarm")).to_have_count(1)
            for chart in (
                bridge.locator(".spectrum"),
                bridge.locator(".trends"),
                column.locator(".load"),
            ):
                expect(chart.locator("canvas")).to_be_visible()
    finally:
        status = demo.stop()
    assert (status, "Traceback" in demo.log) == (0, False), demo.log


def test_markup_in_names_stays_text(service):
    name, channel = '<img src=x onerror="alert(1)"> ?%', "<b>a</b>"
    service.configure({"id": name, "window_s": 60}).start()
    with browse(service.url) as page:
        expect(page.locator(".progress")).to_contain_text("No data has come yet")
        samples = vibration(60)
        samples[:, 0] = 1
        publish(
            service.broker_port,
            *messages(samples, [channel, "<i>", "c", "d"], topic=f"shm/{name}/accel/d"),
        )
        expect(page.locator(".alarm")).to_contain_text(f"Channel {channel!r} was constant")
        expect(page.locator(".panel h2")).to_have_text(name)
        expect(page.locator(".spectrum .u-legend")).to_contain_text("<i>")
        expect(page.locator(".modes tr")).to_have_count(4)
        assert page.locator("img, b, i").count() == 0
