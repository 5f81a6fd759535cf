"""The manual builds strictly, and works from disk with no network."""

import pytest
from playwright.sync_api import sync_playwright
from support.common import ROOT, run_python


@pytest.mark.slow
def test_the_site_works_offline_in_a_browser(tmp_path, chromium):
    run_python("-m", "mkdocs", "build", "--site-dir", tmp_path, cwd=ROOT)
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium).new_page(offline=True)
        requests, faults = [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("requestfailed", lambda request: faults.append(request.url))
        page.on("pageerror", lambda error: faults.append(error))
        for name in ("index", "study", "api/swarm_gym.ocp"):
            page.goto((tmp_path / f"{name}.html").as_uri(), wait_until="networkidle")
        text = " ".join(page.locator("article").inner_text().split())
        assert "default: 'SwarmDefense-v0'" in text
        assert "The parameters to keep uncertain." in text
        page.locator(".md-search__input").press_sequentially("costate")
        page.locator(".md-search-result__link[href*='glossary']").first.wait_for()
    assert [url for url in requests if not url.startswith(("file:", "blob:", "data:"))] == []
    assert faults == []
