"""The whole loop in a real browser: look, correct, reload, save, link again."""

import shutil

import numpy as np
import pandas as pd
import pytest

import pathline
from pathline.assignment.chains import links_of
from pathline.assignment.lineages import branches_of
from pathline.formats.corrections import read_corrections, read_verdicts
from pathline.formats.tables import read_table, write_table
from pathline.pages.review import review
from pathline.simulation.paths import swirling, wandering

MARKUP = "<img src=x onerror=document.title=1><!--<script>$title"


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api", reason="the browser tests need Playwright")
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("the browser tests need Chromium: apt-get install chromium")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program)


@pytest.fixture
def visit(browser):
    """Opens a file, offline. A script error, or a request for anything else, fails the test."""
    context, faults = browser.new_context(viewport={"width": 1100, "height": 750}, offline=True), []

    def opened(path):
        page = context.new_page()
        page.on("pageerror", faults.append)
        page.on(
            "request",
            lambda r: r.url.startswith(("data:", "blob:")) or r.is_navigation_request() or faults.append(r),
        )
        page.goto(path.as_uri())
        return page

    yield opened
    context.close()
    assert faults == []


@pytest.fixture(scope="module")
def tracks():
    return pathline.link(wandering(np.random.default_rng(0), 60, 12, (64, 64)).drop(columns="particle"))


def saved(page, path):
    with page.expect_download() as download:
        page.keyboard.press("s")
    download.value.save_as(path)
    return path


def click_spot(page, row, **options):
    """Goes to the spot's frame with the slider, and clicks where it is drawn."""
    page.locator("#time").fill(str(page.evaluate(f"timeOf[{row}]")))
    u, v = page.evaluate(f"stage.camera.project(pointOf({row}))")
    page.locator("#stage").click(position={"x": u, "y": v}, **options)


def picture(page):
    return page.evaluate("stage.draw(Infinity), stage.camera.canvas.toDataURL()")


def test_corrections_by_keyboard_survive_a_reload_and_are_obeyed(cli, visit, tracks, tmp_path):
    write_table(tracks, tmp_path / "tracks.csv")
    assert cli("review", tmp_path / "tracks.csv", "-o", tmp_path / "review.html").status == 0
    page = visit(tmp_path / "review.html")
    links = links_of(tracks)
    first, second = links[np.argsort(tracks.confidence.to_numpy()[links[:, 1]])[:2]].tolist()
    assert page.inner_text("#link-state") == f"{tracks.confidence.min():.1%} sure"
    for key in "axz":
        page.keyboard.press(key)
    assert page.inner_text("#tally").startswith("1 joined, 0 cut")
    page.keyboard.press("y")
    rival = page.evaluate("[stage.focus.rivals[0].before, stage.focus.rivals[0].after]")
    page.keyboard.press("1")
    tally = page.inner_text("#tally")
    page.reload()
    assert page.inner_text("#tally") == tally and page.inner_text("#queue").split()[4] == "accepted"

    file = saved(page, tmp_path / "corrections.json")
    joined, cut = (pairs.tolist() for pairs in read_corrections(file, tracks))
    assert first in joined and rival in joined and second in cut
    write_table(tracks[["frame", "x", "y"]][::-1], tmp_path / "spots.csv")
    assert (
        cli("link", tmp_path / "spots.csv", "--corrections", file, "-o", tmp_path / "better.csv").status == 0
    )
    better = links_of(read_table(tmp_path / "better.csv")[::-1]).tolist()
    assert all(link in better for link in joined) and not any(link in better for link in cut)

    review(tmp_path / "better.csv", tmp_path / "round2.html", corrections=file)
    again = read_corrections(saved(visit(tmp_path / "round2.html"), tmp_path / "again.json"), tracks)
    assert [pairs.tolist() for pairs in again] == [joined, cut]


def test_corrections_by_mouse(visit, tracks, tmp_path):
    review(tracks, tmp_path / "review.html")
    page = visit(tmp_path / "review.html")
    (a, b), (c, d) = [link for link in links_of(tracks).tolist() if tracks.frame[link].tolist() == [4, 5]][:2]
    click_spot(page, a)
    page.click("#accept")
    click_spot(page, d, modifiers=["Shift"])
    joined, cut = read_corrections(saved(page, tmp_path / "a.json"), tracks)
    assert (joined.tolist(), sorted(cut.tolist())) == ([[a, d]], sorted([[a, b], [c, d]]))
    page.click("#undo")
    page.click("#undo")
    assert page.inner_text("#tally").startswith("0 joined, 0 cut") and page.is_disabled("#undo")

    page.locator("#queue [role=option]").nth(1).click()
    tile, u, v, pair = page.evaluate("""() => {
        const { before, after } = stage.focus.rivals[0];
        const other = before === stage.focus.before ? after : before;
        const k = inspector.tiles.findIndex((tile) => tile.time === timeOf[other]);
        return [k, ...inspector.tiles[k].camera.project(pointOf(other)), [before, after]];
    }""")
    page.locator("#strip canvas").nth(tile).click(position={"x": u, "y": v})
    assert read_corrections(saved(page, tmp_path / "b.json"), tracks).joined.tolist() == [pair]


# Rows 0, 3 are a mother, whose daughters are 6, 10 and 7, 11. Rows 1, 4, 8, 12 and 2, 5 and 9, 13 pass by.
FAMILY = pd.DataFrame(
    {
        "frame": [0, 0, 0, 1, 1, 1, 2, 2, 2, 2, 3, 3, 3, 3],
        "x": [20, 40, 50, 21, 41, 49, 16, 26, 44, 33, 15, 27, 45, 33.0],
        "y": [20, 20, 22, 21, 21, 23, 20, 22, 22, 30, 21, 23, 23, 31.0],
        "particle": [0, 1, 2, 0, 1, 2, 3, 4, 1, 5, 3, 4, 1, 5],
        "confidence": 0.9,
    }
).pipe(lambda t: t.assign(parent=np.where(t.particle.isin([3, 4]), 0, -1), parent_confidence=0.6))


def verdicts(page, path):
    found = read_verdicts(saved(page, path), FAMILY)._asdict()
    return {kind: pairs.tolist() for kind, pairs in found.items() if len(pairs)}


def test_a_division_is_listed_accepted_whole_and_cut_by_halves(visit, tmp_path):
    review(FAMILY, tmp_path / "review.html")
    page, file = visit(tmp_path / "review.html"), tmp_path / "a.json"
    assert page.inner_text("#link-state") == "A division, 60.0% sure" and page.is_visible("#family")
    page.keyboard.press("a")
    assert verdicts(page, file) == {"divided": [[3, 6], [3, 7]]} and "1 division" in page.inner_text("#tally")
    page.locator("#family").click()
    assert page.inner_text("#link-state").endswith("sure · accepted")
    page.locator("#queue [role=option]").first.click()
    page.keyboard.press("f")
    click_spot(page, 9, modifiers=["Shift"])
    assert verdicts(page, file) == {"cut": [[3, 6]], "divided": [[3, 7], [3, 9]]}
    page.keyboard.press("z")
    page.keyboard.press("x")
    assert verdicts(page, file) == {"joined": [[3, 7]], "cut": [[3, 6]]} and '"version":1' in file.read_text()


def test_divisions_and_merges_are_made_and_obeyed(visit, tmp_path):
    review(FAMILY.drop(columns=["parent", "parent_confidence"]), tmp_path / "review.html")
    page, file = visit(tmp_path / "review.html"), tmp_path / "a.json"
    assert page.is_hidden("#family")
    for first, key, second in ((3, "d", 6), (3, "d", 9), (4, "m", 5)):
        page.keyboard.press("f")
        click_spot(page, first)
        page.keyboard.press(key)
        click_spot(page, second)
    page.reload()
    made = {"divided": [[3, 6], [3, 9]], "merged": [[4, 8], [5, 8]]}
    assert verdicts(page, file) == made
    better = pathline.link(FAMILY[["frame", "x", "y"]], corrections=file, divisions=True, merges=True)
    assert {kind: pairs.tolist() for kind, pairs in branches_of(better)._asdict().items()} == made
    review(better, tmp_path / "round2.html", corrections=file)
    assert verdicts(visit(tmp_path / "round2.html"), tmp_path / "b.json") == made


def test_the_movie_lies_under_the_tracks_and_plays(visit, tracks, tmp_path):
    movie = np.zeros((12, 64, 64))
    movie[7, 20:24, 40:44] = 1
    review(tracks.query("x < 30"), tmp_path / "review.html", movie=movie)
    page = visit(tmp_path / "review.html")

    def grey(frame, x, y):
        page.locator("#time").fill(str(frame))
        page.wait_for_function("pictureAt(stage.time)")
        place = f"...stage.camera.project([{x}, {y}, 0])"
        pixel = f"stage.camera.canvas.getContext('2d').getImageData({place}, 1, 1).data[0]"
        return page.evaluate(f"stage.draw(0), {pixel}")

    assert min(grey(7, 39.8, 19.8), grey(7, 43.2, 23.2)) > 200
    assert max(grey(7, 39.2, 20), grey(7, 43, 23.8), grey(6, 41, 21)) < 50
    page.keyboard.press("Space")
    page.wait_for_function("stage.time > 7")
    page.click("#play")

    before = page.evaluate("stage.camera.project([10, 10, 0])")
    page.mouse.move(300, 200)
    page.mouse.down()
    page.mouse.move(350, 230)
    page.mouse.up()
    assert page.evaluate("stage.camera.project([10, 10, 0])") == pytest.approx(np.add(before, [50, 30]))
    page.mouse.wheel(0, -200)
    page.wait_for_function("stage.camera.scale > 1.5 * stage.fittedScale")


def test_tracks_in_3d_can_be_turned(visit, tmp_path):
    review(swirling(np.random.default_rng(0), 30, 8, (50, 50, 50)), tmp_path / "review.html")
    page = visit(tmp_path / "review.html")
    page.click("#top")
    above, under = picture(page), "stage.camera.project([9, 9, 0])[1] - stage.camera.project([9, 9, 40])[1]"
    assert page.evaluate(under) == 0
    page.mouse.move(300, 300)
    page.mouse.down()
    page.mouse.move(340, 200)
    page.mouse.up()
    assert page.evaluate(under) > 20 and picture(page) != above


@pytest.mark.parametrize("command", ["review", "report"])
def test_markup_shows_as_text(cli, visit, tracks, tmp_path, command):
    source = tmp_path / f"{MARKUP}.csv"
    write_table(tracks.assign(**{f"</script>name{MARKUP}": f"</script>cell{MARKUP}"}), source)
    assert cli(command, source, "-o", tmp_path / "page.html").status == 0
    page = visit(tmp_path / "page.html")
    if command == "review":
        page.click("summary")
    assert page.inner_text("h1") == source.name and page.title().startswith(source.name)
    assert all(f"</script>{part}{MARKUP}" in page.inner_text("body") for part in ("name", "cell"))
    assert page.locator("img[src=x]").count() == 0


@pytest.mark.parametrize("rows", [0, 2])
def test_a_page_with_no_links_works(visit, tmp_path, rows):
    lone = pd.DataFrame({"frame": [0, 10**12], "x": [1.0, 9.0], "y": 1.0, "particle": [0, 1]})[:rows]
    review(lone, tmp_path / "review.html")
    page = visit(tmp_path / "review.html")
    for key in ["a", "x", "1", "z", "f", "ArrowDown", "ArrowRight"]:
        page.keyboard.press(key)
    if rows:
        click_spot(page, 0)
        click_spot(page, 1, modifiers=["Shift"])
    assert len(read_corrections(saved(page, tmp_path / "a.json"), lone).joined) == rows // 2


def test_links_to_spots_at_the_same_place_can_both_be_accepted(visit, tmp_path):
    meeting = pd.DataFrame({"frame": [0, 0, 1, 1], "x": [0, 8, 4, 4], "y": 0, "particle": [0, 1, 1, 0]})
    review(meeting, tmp_path / "review.html")
    page = visit(tmp_path / "review.html")
    for key in "aa":
        page.keyboard.press(key)
    assert read_corrections(saved(page, tmp_path / "a.json"), meeting).joined.tolist() == [[0, 3], [1, 2]]
