//! The page of a comparison or a sweep.

use serde_json::{Value, json};

use crate::common::{Folder, Measured};
use crate::page::{address, by_function, open_report, translation};
use crate::page_browser::{Browser, assert_shows};

#[test]
fn a_comparison_shows_what_changed_and_agrees_with_the_terminal() {
    let (folder, mut browser) = (Folder::new(), Browser::new());
    let options = "compare --with dtt --with hetero-tags --json all.json --html all.html";
    let printed = folder.frugal(options, "fir", "").succeeded().stderr;
    let mut all = Measured(serde_json::from_str(&folder.read("all.json")).unwrap());
    let results = all.list("results");
    browser.open(&folder, "all.html");

    for row in &browser.rows("#side-by-side")[..11] {
        let part = row[0].replace(' ', "_");
        assert_eq!(row.len(), 1 + results.len());
        for (cell, result) in row[1..].iter().zip(&results) {
            let (old, new) = (results[0].energy(&part), result.energy(&part));
            let mut shown = cell.split(" | ");
            assert_shows(shown.next().unwrap(), new);
            match shown.next() {
                Some(times) if times.starts_with('×') => assert_shows(&times[2..], new / old),
                Some(percent) => assert_shows(percent, 100.0 * (new - old) / old),
                None => assert!(old == new || old == 0.0, "{row:?}"),
            }
        }
    }
    let squeezed = |text: &str| text.replace('−', "-").replace([' ', '_'], "");
    let savings = browser.rows("#savings");
    assert_eq!(
        savings.iter().map(|row| &row[1]).collect::<Vec<_>>(),
        ["baseline", "dtlb-16", "baseline"]
    );
    for row in savings {
        assert!(squeezed(&printed).contains(&squeezed(&row.concat())), "{row:?}\n{printed}");
    }

    browser.enter("#run", "dtt");
    for (name, reference) in [("baseline", &results[0]), ("dtlb-16", &results[1])] {
        browser.enter("#reference", name);
        let [old, new] = [reference, &results[2]].map(|result| by_function(result, translation));
        let change = |name: &String| new.get(name).unwrap_or(&0.0) - old.get(name).unwrap_or(&0.0);
        let rows = browser.rows("#function-changes");
        let largest = new.keys().max_by(|a, b| change(a).abs().total_cmp(&change(b).abs()));
        assert_eq!(Some(&rows[0][0]), largest);
        rows.iter().for_each(|row| assert_shows(&row[3], change(&row[0])));
        let rows = browser.rows("#instruction-changes");
        assert_eq!(rows.len(), 10);
        for row in rows {
            let [old, new] =
                [reference, &results[2]].map(|it| translation(&it.site(address(&row[0]))));
            [old, new, new - old]
                .iter()
                .zip(&row[3..])
                .for_each(|(&it, cell)| assert_shows(cell, it));
        }
    }
    let chosen = browser.text("#instruction-changes .link");
    browser.click("#instruction-changes .link");
    assert_eq!(browser.text("#disassembly .marked .link"), chosen);

    let svg = browser.save("energy-against-cycles");
    let texts = browser.texts_of_svg(&svg).join("\n");
    for text in ["Total energy (", "Cycles (", "baseline", "dtlb-16", "dtt", "hetero-tags"] {
        assert!(texts.contains(text), "no `{text}` in {texts}");
    }

    all.0["results"][3]["programs"][0]["status"] = json!(1);
    open_report(&mut browser, &folder, &all.0);
    browser.shows("header", &["differs between baseline and hetero-tags"]);
    all.0["results"][3]["ending"] = json!("interrupted");
    open_report(&mut browser, &folder, &all.0);
    browser.shows("header .bad", &["hetero-tags: Incomplete run: interrupted"]);
    browser.shows("#changes", &["cannot be compared"]);
    assert_eq!(browser.count("#savings"), 0);
    assert!(browser.rows("#side-by-side").iter().all(|row| !row[4].contains('%')));
}

/// `count` instructions of `program`, ten to a function; the nth costs n times `each` picojoules.
fn sites(program: &str, count: u64, each: u64) -> Value {
    let site = |n: u64| {
        json!({
            "object": program, "address": 4 * n, "function": format!("{program}_{}", (n - 1) / 10),
            "executed": 1, "encoding": 0x13, "energy_pj": {"total": n * each, "core": n * each},
        })
    };
    (1..=count).map(site).collect()
}

#[test]
fn a_sweep_is_bounded_and_compares_only_points_of_one_program() {
    let (folder, mut browser) = (Folder::new(), Browser::new());
    let mut model = folder.measure("--max-instructions 100", "fir", "").1.0;
    model.as_object_mut().unwrap().remove("timeline");
    let point = |program: &str, size: u64, ways: u64, sites: Value| {
        let mut result = model.clone();
        let changes = json!({
            "point": [["program", program], ["size", size.to_string()], ["ways", ways.to_string()]],
            "ending": "finished", "problems": [], "sites": sites,
            // Only those with one way are on the front.
            "cycles": 1000 - 10 * size + ways, "energy_pj": {"total": 100 * size + ways, "core": 100 * size + ways},
        });
        result.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
        result
    };
    let grid = (1..=40).flat_map(|size| (1..=3).map(move |ways| (size, ways)));
    let mut results: Vec<_> =
        grid.map(|(size, ways)| point("a", size, ways, sites("a", 3, size))).collect();
    results.extend([1, 2].map(|size| point("b", size, 1, sites("b", 6005, size))));
    for (size, ways, design) in [(1, 0, "baseline"), (2, 0, "baseline"), (2, 50, "dtt")] {
        let mut result = point("d", size, ways, json!([]));
        result["point"][2] = json!(["design", design]);
        result["design"] = json!(design);
        results.push(result);
    }
    results[3]["ending"] = json!("deadlock");
    results[119]["sites"] = json!([]);
    let failures = json!([{"point": [["program", "c"], ["size", "7"]], "error": "no such file"}]);
    open_report(
        &mut browser,
        &folder,
        &json!({"format": 1, "results": results, "failures": failures}),
    );

    browser.shows(
        "header",
        &["126 points", "1 point gave no result", "100 are here in full", "deadlocked"],
    );
    assert_eq!(browser.rows("#failures"), [["program=c, size=7", "no such file"]]);
    let remarks: Vec<_> =
        browser.rows("#points").iter().map(|row| row.last().unwrap().clone()).collect();
    // The fourth deadlocked, so the next best of its size takes its place.
    assert_eq!(remarks[..6], ["reference, on the front", "", "", "deadlocked", "on the front", ""]);
    browser.click("#points [data-column=total] button");
    assert_eq!(browser.rows("#points")[0][1..4], ["40", "3", "4.003 nJ | ×40"]);
    browser.click("#points .link");
    assert_eq!(browser.text("#tile-energy strong"), "4.003 nJ");
    browser.shows("#functions", &["only the totals"]);

    browser.enter("#program", "d");
    // The dearest is still first.
    assert_eq!(browser.rows("#points")[0][..4], ["dtt", "2", "250.0 pJ | +150.0%", "+25.0%"]);

    browser.enter("#program", "b");
    browser.enter("#measure", "total");
    assert_eq!(browser.each("#reference option", "it.text"), ["size=1, ways=1", "size=2, ways=1"]);
    // 100 points share 500,000 sites, which leaves b's first 1,005 without rows of their own.
    browser.shows("#functions", &["1,005 cheapest"]);
    let dearest = &browser.rows("#function-changes")[0];
    assert_eq!(dearest[0], "[other functions]");
    assert_shows(&dearest[3], f64::from((1..=1000).sum::<u32>()));
    browser.enter("#function-filter", "b_100");
    assert_shows(&browser.rows("#function-table")[0][1], f64::from(2 * (1001..=1010).sum::<u32>()));
    browser.shows("#timeline", &["no timeline"]);
}
