"""The whole loop in a real browser: look, correct, reload, save, link again."""

import json
import shlex
import shutil
from collections import Counter

import numpy as np
import pandas as pd
import pytest
import tifffile

import pathline
from pathline.assignment.chains import links_of
from pathline.assignment.lineages import branches_of
from pathline.formats.corrections import read_corrections, taught_points
from pathline.formats.tables import read_table, write_table
from pathline.pages.review import review
from pathline.pipeline.corrections import located
from pathline.simulation.colonies import dividing
from pathline.simulation.movies import filmed
from pathline.simulation.paths import observed, swirling, wandering

MARKUP = "<img src=x onerror=document.title=1><!--<script>$title"
# The objects that the page shows, and its edges, by their frames and positions.
SHOWN = """() => {
    const name = (row) => [frameOf[row], X[row], Y[row]];
    const edges = [...edits.rows].flatMap((row) => edits.edgesAt(row, -1));
    return [[...edits.rows].map(name), edges.map((edge) => [edits.kindOf(...edge), ...edge.flatMap(name)])];
}"""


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
    context, faults = browser.new_context(viewport={"width": 1366, "height": 680}, offline=True), []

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


def edits_in(file, table):
    return located(read_corrections(file), table).edits


def assert_shown(page, table):
    """The page and the table have the same objects, links, divisions and merges."""
    names = table[["frame", "x", "y"]].to_numpy().tolist()
    kinds = {"joined": links_of(table), **branches_of(table)._asdict()}
    edges = [[kind, *names[a], *names[b]] for kind, pairs in kinds.items() for a, b in pairs]
    for shown, made in zip(page.evaluate(SHOWN), (names, edges), strict=True):
        assert Counter(map(tuple, shown)) == Counter(map(tuple, made))


def click_at(page, time, point, **options):
    """Go to a frame with the slider, and click where a point is drawn."""
    page.locator("#time").fill(str(time))
    u, v = page.evaluate(f"stage.camera.project({list(map(float, point))}.concat(0))")
    box = page.locator("#stage").bounding_box()
    for key in options.get("modifiers", ()):
        page.keyboard.down(key)
    page.mouse.click(box["x"] + u, box["y"] + v)
    for key in options.get("modifiers", ()):
        page.keyboard.up(key)


def click_spot(page, row, **options):
    click_at(page, *page.evaluate(f"[timeOf[{row}], pointOf({row})]"), **options)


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
    joined, cut = (pairs.tolist() for pairs in edits_in(file, tracks)[:2])
    assert first in joined and rival in joined and second in cut
    write_table(tracks[["frame", "x", "y"]][::-1], tmp_path / "spots.csv")
    assert (
        cli("link", tmp_path / "spots.csv", "--corrections", file, "-o", tmp_path / "better.csv").status == 0
    )
    better = links_of(read_table(tmp_path / "better.csv")[::-1]).tolist()
    assert all(link in better for link in joined) and not any(link in better for link in cut)

    review(tmp_path / "better.csv", tmp_path / "round2.html", corrections=file)
    again = edits_in(saved(visit(tmp_path / "round2.html"), tmp_path / "again.json"), tracks)
    assert [pairs.tolist() for pairs in again[:2]] == [joined, cut]


def test_corrections_by_mouse(visit, tracks, tmp_path):
    review(tracks, tmp_path / "review.html")
    page = visit(tmp_path / "review.html")
    (a, b), (c, d) = [link for link in links_of(tracks).tolist() if tracks.frame[link].tolist() == [4, 5]][:2]
    click_spot(page, a)
    page.click("#accept")
    click_spot(page, d, modifiers=["Shift"])
    joined, cut, *_ = edits_in(saved(page, tmp_path / "a.json"), tracks)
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
    assert pair in edits_in(saved(page, tmp_path / "b.json"), tracks).joined.tolist()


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
    found = edits_in(saved(page, path), FAMILY)._asdict()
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
    for key in [*"ax1zwe.,", "Shift+E", "Home", "Enter", "f", "ArrowDown", "ArrowRight"]:
        page.keyboard.press(key)
    if rows:
        for key in "zzf":
            page.keyboard.press(key)
        click_spot(page, 0)
        click_spot(page, 1, modifiers=["Shift"])
    assert len(edits_in(saved(page, tmp_path / "a.json"), lone).joined) == rows // 2


def test_links_to_spots_at_the_same_place_can_both_be_accepted(visit, tmp_path):
    meeting = pd.DataFrame({"frame": [0, 0, 1, 1], "x": [0, 8, 4, 4], "y": 0, "particle": [0, 1, 1, 0]})
    review(meeting, tmp_path / "review.html")
    page = visit(tmp_path / "review.html")
    for key in "aa":
        page.keyboard.press(key)
    assert edits_in(saved(page, tmp_path / "a.json"), meeting).joined.tolist() == [[0, 3], [1, 2]]


def test_each_kind_of_action_gives_the_reruns_tracks(cli, visit, tmp_path, monkeypatch):
    """The commands are those that the page's help gives."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    truth = wandering(rng, 12, 10, (95, 63), 0.7)
    tifffile.imwrite("my movie.tif", filmed(truth, (64, 96), rng, 12), metadata={"axes": "TYX"})
    assert cli("track", "my movie.tif", "-o", "tracks.csv").status == 0
    assert cli("review", "tracks.csv", "--movie", "my movie.tif", "-o", "review.html").status == 0
    page, tracks = visit(tmp_path / "review.html"), read_table("tracks.csv")
    whole = [rows for rows in tracks.groupby("particle").indices.values() if len(rows) == 10]
    a, b, c, d, e = whole[:5]
    correct, track = (shlex.split(line)[1:] for line in page.locator("#commands code").all_text_contents())

    def check(command=correct):
        saved(page, "corrections.json")
        assert cli(*command).status == 0
        assert_shown(page, table := read_table("tracks-corrected.csv"))
        return table

    def act(row, *keys):
        page.keyboard.press("f")
        click_spot(page, row)
        for key in keys:
            page.keyboard.press(key)

    act(a[4], "x")
    assert check().particle[a].nunique() == 2 and len(check(track)) == len(tracks)
    act(a[5])
    click_spot(page, a[4], modifiers=["Shift"])  # from the later piece's start back to the earlier one's end
    assert check().particle.tolist() == tracks.particle.tolist()
    act(b[2], "d")
    click_spot(page, c[3])
    assert (check().parent >= 0).sum() == 14
    act(d[6], "e")
    assert (check().particle == tracks.particle[d[0]]).sum() == 9
    page.keyboard.press("n")
    click_at(page, 6, tracks[["x", "y"]].iloc[d[6]] + 0.7)
    page.keyboard.press("Escape")
    assert (check().particle == tracks.particle[d[0]]).sum() == 10
    act(e[3], "Shift+E")
    table = check(track)
    assert len(table) == len(tracks) - 10 and table.frame.is_monotonic_increasing
    assert table.query("added").frame.tolist() == [6]
    assert taught_points("corrections.json").wanted.value_counts().to_dict() == {False: 11, True: 1}
    assert cli(*track, "--smooth", "--fill-gaps", "--report", "report.html").status == 0
    assert read_table("tracks-corrected.csv").query("added").x_smooth.notna().all()


# One action by the page's own commands, at a place that the numbers choose.
AT_RANDOM = """([kind, p, q]) => {
    const any = (rows, share) => rows[Math.floor(share * rows.length)];
    const branches = [...edits.branches.values()].flatMap((edge) => [edge.before, edge.after]);
    const touched = [...edits.verdicts.keys()].flatMap((key) => key.split(",").map(Number));
    const likely = [...branches, ...touched, ...edits.added].filter((row) => !edits.gone.has(row));
    const row = any(likely.length && q > 0.2 ? likely : edits.rows, p);
    const near = [...edits.rowsAt(timeOf[row] - 2, timeOf[row] + 2)].filter((other) => other !== row);
    const away = (other) => distance(pointOf(other), pointOf(row));
    const other = any(near.sort((a, b) => away(a) - away(b)), q / 5);
    const press = (id) => byId(id).click();
    goTo(row);
    if (kind === "rival") takeRival(0);
    else if (kind === "join") relinkTo(other);
    else if (kind in EVENTS) press(kind), relinkTo(other);
    else if (kind === "added") {
        const [u, v] = stage.camera.project(pointOf(row));
        addObject(stage.camera, timeOf[other], u + 5 * q, v + 5, p > 0.5);
    } else if (kind !== "undo" || edits.done.length > 1) press(kind); // the loading is not undone
    return fileOf(edits);
}"""
KINDS = ["accept", "cut", "rival", "join", "divided", "merged", "added", "delete", "delete-track", "undo"]


@pytest.mark.parametrize("seed", range(2))
def test_any_run_of_actions_over_three_rounds_gives_the_reruns_tracks(visit, tmp_path, seed):
    rng = np.random.default_rng(seed)
    cells = observed(dividing(rng, 10, 14, (70, 70)), rng)[["frame", "x", "y", "area"]]
    first = tracks = pathline.link(cells, divisions=True)
    file = tmp_path / "corrections.json"
    for name in ("first.html", "given.html", "loaded.html"):
        review(tracks, tmp_path / name, corrections=file if name == "given.html" else None)
        page = visit(tmp_path / name)
        if name == "loaded.html":
            page.set_input_files("#file", file)
            page.wait_for_selector("#message:has-text('Loaded')")
        for kind in rng.permutation(KINDS * 2):
            text = page.evaluate(AT_RANDOM, [kind, *rng.random(2)])
        file.write_text(text)
        assert_shown(page, pathline.correct(tracks, file))
        assert_shown(page, tracks := pathline.correct(first, json.loads(text)))
    assert_shown(page, pathline.link(cells, divisions=True, corrections=file))
    review(first, tmp_path / "anew.html")
    (page := visit(tmp_path / "anew.html")).set_input_files("#file", file)
    page.wait_for_selector("#message:has-text('Loaded')")
    assert_shown(page, tracks)


def test_a_file_that_does_not_fit_is_not_loaded(visit, tracks, tmp_path):
    review(tracks, tmp_path / "review.html")
    page, start = visit(tmp_path / "review.html"), '{"format": "pathline-corrections", "version": 1, "cut": '
    for text, words in (
        ("{", "not JSON"),
        (start + "[[1]]}", "damaged"),
        (start + "[[[0,1,1],[1,2,2]]]}", "not on"),
    ):
        (tmp_path / "c.json").write_text(text)
        page.set_input_files("#file", tmp_path / "c.json")
        page.wait_for_selector(f"#message:has-text('{words}')")
    assert page.is_disabled("#undo")


def test_a_double_click_judges_one_link(visit, tracks, tmp_path):
    review(tracks, tmp_path / "review.html")
    page = visit(tmp_path / "review.html")
    for count, target in enumerate(["#accept", "#cut", "#rivals button >> nth=0"], 1):
        page.dblclick(target)
        page.keyboard.press("Enter")  # nor does the button keep the keys
        assert page.evaluate("edits.done.length") == count
        page.keyboard.press("ArrowDown")


def test_a_rival_that_swaps_two_tracks_swaps_them_whole(visit, tracks, tmp_path):
    review(tracks, tmp_path / "review.html")
    page = visit(tmp_path / "review.html")
    page.evaluate("""() => {
        const swaps = ({ rivals: [rival] }) => rival && exchangeFor(rival.before, rival.after);
        choose(queue.findIndex(({ before, after }) => swaps(focusOn(before, after))));
    }""")
    page.keyboard.press("1")
    better = pathline.correct(tracks, saved(page, tmp_path / "c.json"))
    assert_shown(page, better)
    assert page.inner_text("#tally") == "2 joined, 2 cut" and len(links_of(better)) == len(links_of(tracks))


def test_one_track_is_followed_with_the_keyboard(visit, tracks, tmp_path):
    review(tracks, tmp_path / "review.html")
    page, particle = visit(tmp_path / "review.html"), tracks.particle.value_counts().index[0]
    own = tracks[tracks.particle == particle]

    def off_centre(*keys):
        for key in keys:
            page.keyboard.press(key)
        row = own[own.frame == page.evaluate("frames[stage.time]")].squeeze()
        assert page.evaluate("chosenSpot()") == row.name
        return (page.evaluate("stage.camera.centre")[:2] - row[["x", "y"]].to_numpy(float)).round(6).tolist()

    assert off_centre("g", *str(particle), "Enter", "w", "Home") == [0, 0] == off_centre("ArrowRight", "+")
    assert page.inner_text("#frame") == "frame 1" and page.inner_text("#link-title") == "frame 1 → frame 2"
    panned = off_centre("Shift+ArrowRight")
    assert panned[0] > 0 and off_centre("End") == panned and page.inner_text("#frame") == "frame 11"
    page.keyboard.press("PageDown")
    assert page.input_value("#track") != str(particle) and off_centre("PageUp") == [0, 0]


def test_the_small_frames_hold_a_large_object_and_a_rival_some_frames_on(visit, tracks, tmp_path):
    review(tracks.assign(size=10.0), tmp_path / "review.html", movie=np.zeros((12, 64, 64)))
    page = visit(tmp_path / "review.html")
    page.evaluate("goTo(0), stage.focus.rivals = [{ before: 0, after: rowCount - 1, chance: 0.1 }], redraw()")
    assert "frame 11" in page.inner_text("#strip")
    page.evaluate("stage.focus.rivals = [], redraw()")
    assert 40 < page.evaluate("inspector.tiles[0].camera.height / inspector.tiles[0].camera.scale") < 100


def test_a_dim_cell_can_be_brought_out(visit, tracks, tmp_path):
    movie = np.full((12, 64, 64), 100.0)
    movie[:, :8], movie[:, 40:56, 40:56] = 4000, 120
    review(tracks.query("y < 7"), tmp_path / "review.html", movie=movie)
    page = visit(tmp_path / "review.html")
    page.wait_for_function("pictureAt(stage.time)")
    grey = "pictureAt(stage.time).getContext('2d').getImageData({}, 48, 1, 1).data[0]".format
    assert page.evaluate(f"{grey(48)} - {grey(20)}") < 5
    for key in "bbbbcccc":
        page.keyboard.press(key)
    assert page.evaluate(f"{grey(48)} - {grey(20)}") > 25


def test_every_control_is_in_view_on_a_small_screen(visit, tmp_path):
    review(FAMILY, tmp_path / "review.html", movie=np.zeros((4, 40, 60)))
    page = visit(tmp_path / "review.html")
    for control in page.locator("button:visible, input:visible, canvas:visible, #queue").all():
        box = control.bounding_box()
        assert box["x"] + box["width"] <= 1366 and box["y"] + box["height"] <= 680
    assert page.locator("#stage").bounding_box()["height"] > 320
    assert page.locator("#queue").bounding_box()["height"] > 90
