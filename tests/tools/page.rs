//! The page of one run shows what its JSON result holds.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::common::{Folder, Measured, Target, build_text, repository};
use crate::page_browser::{Browser, assert_shows};

pub fn translation(site: &Measured) -> f64 {
    site.energy("fetch_translation") + site.energy("data_translation")
}

pub fn by_function(result: &Measured, value: impl Fn(&Measured) -> f64) -> BTreeMap<String, f64> {
    let mut sums = BTreeMap::new();
    for site in result.list("sites") {
        *sums.entry(site.text("function").to_owned()).or_default() += value(&site);
    }
    sums
}

pub fn address(shown: &str) -> u64 {
    u64::from_str_radix(shown.trim_start_matches("0x"), 16).expect(shown)
}

/// Writes `result` as a file, and opens the page that `frugal report` makes of it.
#[track_caller]
pub fn open_report(browser: &mut Browser, folder: &Folder, result: &Value) {
    folder.write("edited.json", result.to_string());
    folder.frugal("report edited.json --html edited.html", "", "").succeeded();
    browser.open(folder, "edited.html");
}

fn totals_match(browser: &mut Browser, result: &Measured) {
    assert_shows(&browser.text("#tile-energy strong"), result.energy("total"));
    assert_shows(&browser.text("#tile-translation strong"), translation(result));
    assert_shows(&browser.text("#tile-cycles strong"), result.number("cycles") as f64);
    // At 500 MHz a cycle is 2 ns.
    let milliwatts = result.energy("total") / (2.0 * result.number("cycles") as f64);
    assert_shows(&browser.text("#tile-power strong"), milliwatts);
    let rows = browser.rows("#parts");
    assert_eq!(rows.len() + 1, result.0["energy_pj"].as_object().unwrap().len());
    for row in rows {
        let spent = result.energy(&row[0].replace(' ', "_"));
        assert_shows(&row[1], spent);
        assert_shows(&row[3], spent / result.number("instructions") as f64);
    }
    let hash = result.0["programs"][0]["sha256"].as_str().unwrap();
    browser.shows("#provenance", &[hash, "45nm", env!("CARGO_PKG_VERSION"), "dynamic-tags"]);
    browser.unfold("#settings-fold");
    browser.enter("#settings-filter", "l1d.ways");
    assert_eq!(browser.rows("#settings"), [["l1d.ways", "2"]]);
}

fn functions_sort(browser: &mut Browser, result: &Measured) {
    let in_order =
        |browser: &mut Browser, column: usize, sums: BTreeMap<String, f64>, sign: f64| {
            let mut expected: Vec<_> = sums.values().copied().collect();
            expected.sort_by(|a, b| (sign * a).total_cmp(&(sign * b)));
            let rows = browser.rows("#function-table");
            assert_eq!(rows.len(), 15);
            for (row, expected) in rows.iter().zip(expected) {
                assert_shows(&row[column], expected);
                assert_shows(&row[column], sums[&row[0]]);
            }
        };
    let executed = || by_function(result, |site| site.number("executed") as f64);
    in_order(browser, 1, by_function(result, translation), -1.0);
    browser.click("#function-table [data-column=executed] button");
    in_order(browser, 4, executed(), -1.0);
    browser.press_enter_on("#function-table [data-column=executed] button");
    in_order(browser, 4, executed(), 1.0);
    browser.click("#function-table [data-column=weight] button");
    browser.enter("#measure", "kernel");
    in_order(browser, 1, by_function(result, |site| site.energy("kernel")), -1.0);
}

/// Each row's colour is as opaque, beside the dearest row's, as it is dear.
fn shades_match(browser: &mut Browser, table: &str, energies: &[f64]) {
    let opacity = "Number(getComputedStyle(it).backgroundColor.match(/([\\d.]+)\\)/)[1])";
    let shades = browser.each(&format!("{table} tbody tr"), opacity);
    let shades: Vec<_> = shades.iter().map(|shade| shade.as_f64().unwrap()).collect();
    let [darkest, dearest] = [&shades, energies].map(|all| all.iter().fold(0.0, |a, &b| b.max(a)));
    assert!(darkest > 0.3 && darkest < 1.0 && shades.len() == energies.len(), "{shades:?}");
    for (shade, energy) in shades.iter().zip(energies) {
        assert!((shade / darkest - energy / dearest).abs() < 0.02, "{shades:?} {energies:?}");
    }
}

fn code_is_shaded(browser: &mut Browser, result: &Measured) {
    browser.enter("#function-filter", "FIR_FIL");
    browser.click("#function-table .link");
    assert_eq!(browser.text("#function-name"), "fir_filter");
    let mut sites = result.list("sites");
    sites.retain(|site| site.text("function") == "fir_filter");
    let text = std::fs::read_to_string(repository("guest/benchmarks/fir.c")).unwrap();
    let data = (|site| site.energy("data")) as fn(&Measured) -> f64;
    for (measure, energy) in [("data", data), ("translation", translation)] {
        browser.enter("#measure", measure);
        let rows = browser.rows("#disassembly");
        for (row, site) in rows.iter().zip(&sites) {
            assert_eq!(address(&row[1]), site.number("address"));
            assert_shows(&row[0], energy(site));
            assert_shows(&row[3], site.number("executed") as f64);
        }
        assert!(rows.iter().any(|row| row[2].contains("mul")), "{rows:?}");
        shades_match(browser, "#disassembly", &sites.iter().map(energy).collect::<Vec<_>>());

        let (mut file, mut energies) = (String::new(), Vec::new());
        for row in browser.rows("#source") {
            let line = row[1].parse::<u64>().ok();
            file = if line.is_none() { row[2].clone() } else { file };
            let is_here =
                |it: &&Measured| (it.text("file"), Some(it.number("line"))) == (&file, line);
            energies.push(sites.iter().filter(is_here).map(energy).sum());
            if let Some(line @ 1..) = line.filter(|_| file.ends_with("fir.c")) {
                assert_eq!(Some(&row[2][..]), text.lines().nth(line as usize - 1));
            }
        }
        assert_shows(
            &format!("{:.0}", energies.iter().sum::<f64>()),
            sites.iter().map(energy).sum(),
        );
        shades_match(browser, "#source", &energies);
    }
}

fn timeline_matches(browser: &mut Browser, result: &Measured) {
    let timeline = &result.0["timeline"];
    browser.unfold("#stretches-fold");
    let rows = browser.rows("#stretches");
    assert!(rows.len() > 5);
    let mut start = timeline["start"].as_f64().unwrap();
    for (index, row) in rows.iter().enumerate() {
        let at = |column: &Value| column[index].as_f64().unwrap_or(0.0);
        let cycles = at(&timeline["ends"]) - start;
        let spent = timeline["counters"].as_object().unwrap().iter().map(|(name, column)| {
            let prices = result.0["prices"]["event_pj"][name].as_object().into_iter().flatten();
            at(column) * prices.map(|(_, price)| price.as_f64().unwrap()).sum::<f64>()
        });
        let leakage = result.0["prices"]["leakage_mw"].as_f64().unwrap();
        assert_shows(&row[0], start);
        assert_shows(&row[2], spent.sum::<f64>() / (2.0 * cycles) + leakage);
        assert_shows(
            &row[4],
            at(&timeline["tag_bits"]["l1d"]) / at(&timeline["tag_lookups"]["l1d"]),
        );
        assert_shows(&row[6], timeline["events"].as_object().unwrap().values().map(at).sum());
        start += cycles;
    }
}

fn charts_stand_alone(browser: &mut Browser, result: &Measured) {
    let dark = json!({"features": [{"name": "prefers-color-scheme", "value": "dark"}]});
    browser.call("Emulation.setEmulatedMedia", dark);
    browser.wait_until("document.documentElement.dataset.theme == 'dark'");
    assert_ne!(browser.each("#energy-by-part rect", "it.getAttribute('fill')"), ["#ffffff"]);

    let svg = browser.save("energy-by-part");
    assert!(
        svg.contains(r##"fill="#ffffff""##) && !svg.contains("var(") && !svg.contains("class=")
    );
    let texts = browser.texts_of_svg(&svg);
    assert!(texts.contains(&"data translation".to_owned()), "{texts:?}");
    // A ruler laid on the chart: the first bar against the last tick of the axis.
    let title = texts.iter().position(|text| text == "Energy (µJ)").expect(&svg);
    let between = |text: &str, from: &str, to: char| -> f64 {
        text.rsplit(from).next().unwrap().split(to).next().unwrap().parse().expect(text)
    };
    let place = |tick: &str| between(svg.split(&format!(">{tick}<")).next().unwrap(), " x=\"", '"');
    let last = &texts[title - 1];
    let picojoules = 1e6 * last.parse::<f64>().unwrap() / (place(last) - place("0"));
    let bar = between(svg.split("v16h").next().unwrap(), "h", 'v');
    assert!((bar * picojoules / result.energy("core") - 1.0).abs() < 0.001, "{svg}");

    let svg = browser.save("run-over-time");
    let texts = browser.texts_of_svg(&svg);
    for text in ["Power (mW)", "Enabled tag (bits)", "Time (ms)", "L1D", "core 0", "in a hot-spot"]
    {
        assert!(texts.contains(&text.to_owned()), "no `{text}` in {texts:?}");
    }
}

#[test]
fn a_page_shows_the_figures_of_its_result() {
    let (folder, mut browser) = (Folder::new(), Browser::new());
    let (run, result) =
        folder.measure("--with dynamic-tags --set l1d.ways=2 --html page.html", "fir", "");
    run.succeeded();
    browser.open(&folder, "page.html");
    totals_match(&mut browser, &result);
    functions_sort(&mut browser, &result);
    code_is_shaded(&mut browser, &result);
    timeline_matches(&mut browser, &result);
    charts_stand_alone(&mut browser, &result);

    let phone = json!({"width": 380, "height": 700, "deviceScaleFactor": 1, "mobile": false});
    browser.call("Emulation.setDeviceMetricsOverride", phone);
    browser.wait_until("document.querySelector('.plot svg').clientWidth < 380");
    assert_eq!(browser.each("html, .plot", "it.scrollWidth > it.clientWidth"), [false; 3]);
}

const SHARER: &str = "
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>
int main(void) {
    volatile int *counts = mmap(0, 8192, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    int is_child = fork() == 0;
    for (int i = 0; i < 20000; i++) counts[is_child] += 1;
    if (!is_child) wait(0);
    return 0;
}";

#[test]
fn a_page_shows_sharing_violations_and_how_the_run_ended() {
    let (folder, mut browser) = (Folder::new(), Browser::new());
    let program = build_text("sharer.c", SHARER, Target::Glibc, &[]);
    let mut open =
        |options: &str, program: &std::path::Path, status, look: fn(&mut Browser, Measured)| {
            let (run, result) = folder.measure(&format!("--html page.html {options}"), program, "");
            run.ended_with(status);
            browser.open(&folder, "page.html");
            look(&mut browser, result);
        };

    open("--contention --roi main", &program, 0, |browser, result| {
        let (rows, mappings) =
            (browser.rows("#regions"), &result.0["shared_regions"][0]["mappings"]);
        assert_eq!((rows.len(), &rows[0][1][..], &rows[0][5][..]), (2, "8 KiB", "rw-"));
        assert_eq!(address(&rows[1][3]), mappings[1]["address"]);
        let (row, line) = (&browser.rows("#contended")[0], &result.list("contended_lines")[0]);
        assert_eq!((address(&row[0]), &row[3][..]), (line.number("address"), "false sharing"));
        assert_shows(&row[5], line.number("false_sharing") as f64);
        browser.shows("#line-users", &["main, sharer.c:8"]);
        browser.shows("header", &["within main", "no violation"]);
    });

    open("--set safeguard.snoop=false", &program, 123, |browser, result| {
        let (rows, found) = (browser.rows("#violation-table"), result.list("violations"));
        assert_eq!(
            (&rows[0][0][..], address(&rows[0][2])),
            (found[0].text("kind"), found[0].number("pc"))
        );
        let last = &found[rows.len() - 1];
        browser.click("#violation-table tbody tr:last-child .link");
        browser.shows("#violations .explanation", &[last.text("detail")]);
        assert!(!last.list("history").is_empty());
        assert_eq!(json!(browser.each("#history li", "it.textContent")), last.0["history"]);
        assert_shows(
            &browser.text("#tile-violations strong"),
            result.number("violation_count") as f64,
        );
        browser.shows("header .bad", &["The checker found"]);
    });

    let stripped = build_text("sharer.c", SHARER, Target::Glibc, &["-s"]);
    open("--max-instructions 5000 --set checker=false", &stripped, 124, |browser, _| {
        browser.shows("header", &["Incomplete run: stopped at a limit", "The checker was off"]);
        browser.shows("#energy-by-part svg", &["stopped at a limit"]);
        browser.shows("#tile-violations", &["not checked"]);
        browser.shows("#code", &["fn_", "no source lines"]);
    });

    open("--fast", &program, 0, |browser, result| {
        browser.shows("header", &["no models"]);
        assert_eq!(browser.count("figure, #tile-energy, #measure"), 0);
        let executed = by_function(&result, |site| site.number("executed") as f64);
        let first = &browser.rows("#function-table")[0];
        assert_eq!(first[0], "main");
        assert_shows(&first[1], executed["main"]);
    });
}

#[test]
fn the_page_of_a_boot_has_its_modes_and_its_traps() {
    let (folder, mut browser) = (Folder::new(), Browser::new());
    let (_, result) = folder.boot(
        "--cores 2 --with dynamic-tags --append quiet --html page.html",
        "example-kernel",
        b"",
    );
    browser.open(&folder, "page.html");
    let rows = browser.rows("#modes");
    assert_eq!(rows.len(), 3);
    for row in rows {
        let mode = Measured(result.0["modes"][&row[0]].clone());
        assert_shows(&row[1], mode.number("instructions") as f64);
        assert_shows(&row[2], mode.energy("total"));
    }
    browser.shows("main", &["--append", "quiet", "referral", "samples[n] = state"]);
}
