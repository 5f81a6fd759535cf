import shutil
import subprocess
from pathlib import Path

import pytest
from marionette_driver import Wait
from playwright.sync_api import sync_playwright
from support.common import DATA, SMALL

from swarm_gym import load_policy
from swarm_gym.benchmark import Seeds, compare, load_results
from swarm_gym.benchmark.report import write_report

HOSTILE = '_</script><img src=x onerror="window.hacked=1">$\\frac$ & {{ 1 + 1 }}'


def test_a_function_sees_one_default_observation_at_a_time_and_is_reset():
    class Counting:
        def reset(self):
            self.step = 0

        def __call__(self, observation):
            assert (observation.shape, observation[-1]) == ((100,), self.step)
            self.step += 1
            return load_policy("cage", SMALL)(observation)

    results = compare({"mine": Counting(), "cage": "cage"}, SMALL, 40, baseline="cage")
    assert results["results"][0]["costs"] == results["results"][1]["costs"]
    assert results["results"][0]["difference_high"] == 0


def test_differences_are_from_the_shipped_robust_plan_by_default():
    (cage,), (robust,) = (compare({n: n}, episodes=8)["results"] for n in ("cage", "robust"))
    assert cage["difference"] == pytest.approx(cage["cost"] - robust["cost"])


@pytest.fixture
def report():
    sources = {HOSTILE: "cage", "plan": DATA / "plan-1.npz", "learned": DATA / "policy-1.npz"}
    policies = {name: load_policy(source, SMALL) for name, source in sources.items()}
    results = compare(policies, SMALL, 16, baseline=HOSTILE)
    path = write_report(Path("out"), results, policies)
    assert load_results("out/results.json") == results
    return path.absolute()


@pytest.mark.slow
def test_the_report_escapes_names(report):
    page = report.read_text(encoding="utf-8")
    assert "<img src=x" not in page
    assert "&lt;/script&gt;&lt;img" in page


@pytest.mark.slow
def test_the_report_works_offline_in_a_browser(report, chromium):
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium).new_page(offline=True)
        requests, errors = [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("pageerror", lambda error: errors.append(error))
        page.goto(report.as_uri())
        assert HOSTILE in page.locator("#ranking td:first-child").all_text_contents()
        assert page.evaluate("[...document.images].filter(i => i.naturalWidth).length") == 4

        def pictures():
            return page.evaluate("[...document.querySelectorAll('canvas')].map(c => c.toDataURL())")

        def chosen():
            return page.evaluate("[...document.querySelectorAll('.pane select')].map(s => s.value)")

        assert chosen() == ["plan", "learned"]
        assert "the best plan, plan" in page.locator("#answer").text_content()
        before = pictures()
        page.locator("#time").fill("7")
        after = pictures()
        assert len({*before, *after}) == 4
        assert page.locator("#clock").text_content() == "t = 7"
        for select in page.locator(".pane select").all():
            select.select_option(label=HOSTILE)
        assert len(set(pictures())) == 1
        page.click("#play")
        page.wait_for_function("document.getElementById('time').value === '8'")
        assert page.evaluate("window.hacked") is None

        page.set_viewport_size({"width": 390, "height": 800})
        # On a phone each plot fits, and is shrunk so little that its labels can be read.
        page.wait_for_function(
            "[...document.images].every(i => i.width < 390 && i.width > 0.8 * i.naturalWidth)"
        )

        page.goto("about:blank")
        page.go_back()
        assert chosen() == [HOSTILE, HOSTILE]
        assert page.locator("#clock").text_content() == f"t = {page.input_value('#time')}"
        shown = pictures()
        page.evaluate("draw()")
        assert pictures() == shown
    assert errors == []
    assert {url for url in requests if not url.startswith("data:")} == {report.as_uri()}


@pytest.mark.slow
def test_the_report_stands_alone_on_any_screen(report, chromium):
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium).new_page(offline=True)
        page.goto(report.as_uri())
        for name in ("ranking.csv", "ranking.tex"):
            with page.expect_download() as download:
                page.click(f"a[download='{name}']")
            assert download.value.path().read_bytes() == (report.parent / name).read_bytes()
        assert page.locator("#best-plan").text_content().startswith("The best plan, plan, ")
        explained = page.locator(".legend dt").all_text_contents()
        assert {"open-loop plan", "learned policy", "worst 5%", *SMALL.prior} <= set(explained)

        page.evaluate("play.click(); play.click()")
        assert page.input_value("#time") == "0"
        page.locator("#time").hover(position={"x": 9, "y": 5})
        page.mouse.down()
        page.evaluate("play.click()")
        held = page.input_value("#time")
        page.wait_for_timeout(300)
        assert page.input_value("#time") == held
        page.mouse.up()
        page.wait_for_function("slider.value === slider.max")

        for width, height in [(390, 844), (430, 932), (844, 390), (768, 1024), (1280, 720)]:
            page.set_viewport_size({"width": width, "height": height})
            layouts = set()
            for time in ("1", "7.25"):
                page.locator("#time").fill(time)
                panes, controls = (page.locator(s).bounding_box() for s in (".panes", ".controls"))
                layouts.add((controls["height"], page.locator("#time").bounding_box()["width"]))
            assert len(layouts) == 1
            assert panes["y"] + panes["height"] - controls["y"] <= height, width
            assert page.locator("#checks").bounding_box()["width"] <= width - 32


@pytest.mark.slow
def test_the_report_works_in_firefox(report, firefox):
    def value(expression):
        return firefox.execute_script(f"return {expression}")

    firefox.navigate(report.as_uri())
    assert value("[...document.images].filter(i => i.naturalWidth).length") == 4
    pictures = "[...document.querySelectorAll('canvas')].map(c => c.toDataURL())"
    before = value(pictures)
    firefox.find_element("id", "play").click()
    Wait(firefox, 30).until(lambda _: value("document.getElementById('time').value") == "8")
    assert len({*before, *value(pictures)}) == 4
    assert value("window.wrappedJSObject?.hacked ?? window.hacked") is None
    for width, height in [(500, 900), (844, 480), (1280, 800)]:
        firefox.set_window_rect(width=width, height=height)
        assert value("document.documentElement.scrollWidth <= innerWidth")
        box = "document.querySelector('{}').getBoundingClientRect()".format
        assert value(f"{box('.panes')}.bottom - {box('.controls')}.top <= innerHeight"), width


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs TeX")
def test_the_latex_table_compiles():
    rows = {HOSTILE: "cage", "θ_1 ~ é": Seeds(["hold", "interceptor"]), "told": "clairvoyant"}
    results = compare(rows, SMALL, 4, baseline=HOSTILE)
    write_report("out", results)
    source = r"\documentclass{article}\begin{document}\input{out/ranking.tex}\end{document}"
    Path("paper.tex").write_text(source, "utf-8")
    done = subprocess.run(["pdflatex", "-halt-on-error", "paper.tex"], capture_output=True)
    assert done.returncode == 0, done.stdout[-1000:]
