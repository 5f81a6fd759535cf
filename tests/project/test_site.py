"""The manual builds strictly, and works from disk with no network."""

import pytest
from marionette_driver import Wait
from playwright.sync_api import sync_playwright
from support.common import ROOT, run_python

pytestmark = pytest.mark.slow
# The theme keeps its search in a shadow tree.
FOUND = """[...document.querySelectorAll('body > *')].filter(e => e.shadowRoot)
    .flatMap(e => [...e.shadowRoot.querySelectorAll('ol a')]).map(a => a.href)"""
CUT = "[...document.querySelectorAll('{}')].filter(e => e.scrollWidth > e.clientWidth + 1).length"
EQUATIONS, TABLES = "math[display=block]", ".md-typeset__scrollwrap"


@pytest.fixture(scope="module")
def site():
    run_python(ROOT / "docs" / "site" / "build.py")
    return ROOT / "build" / "docs"


@pytest.fixture
def page(chromium):
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium).new_page(offline=True)
        requests, faults = [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("requestfailed", lambda request: faults.append(request.url))
        page.on("pageerror", lambda error: faults.append(error))
        yield page
    assert [url for url in requests if not url.startswith(("file:", "blob:", "data:"))] == []
    assert faults == []


def test_no_page_is_cut_on_a_laptop_or_a_phone(site, page):
    for path in site.glob("*.html"):
        if path.name != "404.html":
            page.set_viewport_size({"width": 1280, "height": 800})
            page.goto(path.as_uri())
            assert page.locator(".arithmatex").count() == 0
            assert page.evaluate(CUT.format(TABLES)) == 0, path.name
            lines = page.locator(".whole").evaluate_all(
                "s => s.map(e => e.getClientRects().length)"
            )
            assert set(lines) <= {1}, path.name
            page.set_viewport_size({"width": 390, "height": 800})
            assert page.evaluate(CUT.format(EQUATIONS)) == 0, path.name


def test_a_wide_table_keeps_its_first_column_and_the_colours_switch(site, page):
    page.set_viewport_size({"width": 390, "height": 800})
    page.goto((site / "results.html").as_uri())
    table = page.locator(TABLES, has_text="shifted θ")
    table.evaluate("e => e.scrollLeft = 999")
    assert table.evaluate("e => e.scrollLeft") > 50
    assert 0 <= table.locator("td").first.bounding_box()["x"] < 30
    page.get_by_title("Switch to dark").click()
    assert page.locator("body").get_attribute("data-md-color-scheme") == "slate"


def test_guides_and_search_lead_to_the_reference(site, page):
    page.goto((site / "optimal-control.html").as_uri())
    page.locator("article").get_by_role("link", name="ocp.solve_swarm").first.click()
    page.wait_for_url("**/swarm_gym.ocp.html#swarm_gym.ocp.solve_swarm")
    text = " ".join(page.locator("article").inner_text().split())
    assert "default: 'SwarmDefense-v0'" in text
    assert "The parameters to keep uncertain." in text
    page.click(".md-search__button")
    for name in ("benchmark.compare", "ocp.solve_swarm", "Scenario", "episode_costs"):
        page.get_by_role("combobox").fill(name)
        page.wait_for_function(f"{FOUND}[0]?.endsWith('.{name}')")


def test_equations_and_search_work_in_firefox(site, firefox):
    firefox.set_window_rect(width=1280, height=800)
    firefox.navigate((site / "model.html").as_uri())
    assert firefox.find_element("css selector", "math mfrac").rect["height"] > 25
    assert firefox.execute_script(f"return {CUT.format(f'{EQUATIONS}, {TABLES}')}") == 0
    firefox.find_element("css selector", ".md-search__button").click()
    keys = firefox.actions.sequence("key", "keyboard").pause(500)
    keys.send_keys("benchmark.compare").perform()
    first = f"return {FOUND}[0] ?? ''"
    Wait(firefox, 30).until(lambda _: firefox.execute_script(first).endswith("benchmark.compare"))
