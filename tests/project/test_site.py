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
        for name in ("index", "study", "model", "api/swarm_gym.ocp"):
            page.goto((tmp_path / f"{name}.html").as_uri(), wait_until="networkidle")
            assert page.locator(".arithmatex").count() == 0
            assert name != "model" or page.locator("math mfrac").count() > 3
            lines = "spans => spans.map(span => span.getClientRects().length)"
            assert name != "study" or set(page.locator(".whole").evaluate_all(lines)) == {1}
        text = " ".join(page.locator("article").inner_text().split())
        assert "default: 'SwarmDefense-v0'" in text
        assert "The parameters to keep uncertain." in text
        page.locator(".md-search__input").press_sequentially("costate")
        page.locator(".md-search-result__link[href*='glossary']").first.wait_for()
        for name in ("solve_swarm", "episode_costs"):
            page.locator(".md-search__input").clear()
            page.locator(".md-search__input").press_sequentially(name)
            page.locator(
                f".md-search-result__item:first-child [href*='api/'][href$='{name}']"
            ).first.wait_for()
    assert [url for url in requests if not url.startswith(("file:", "blob:", "data:"))] == []
    assert faults == []
