//! The page of a hostile, a damaged or a huge result.

use serde_json::{Value, json};

use crate::common::{Folder, Target, build_text};
use crate::page::open_report;
use crate::page_browser::{Browser, assert_shows};

const MARKUP: &str = "</script><!--<img src=x onerror=alert(1)>&amp;\"']]>";

/// Calls `change` on every text and number, with the key that it is under.
fn edit(key: &str, value: &mut Value, change: &impl Fn(&str, &mut Value)) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(|item| edit(key, item, change)),
        Value::Object(fields) => fields.iter_mut().for_each(|(key, it)| edit(key, it, change)),
        _ => change(key, value),
    }
}

fn unfold_everything(browser: &mut Browser) {
    for id in browser.each("details", "it.id") {
        browser.unfold(&format!("#{}", id.as_str().unwrap()));
    }
}

#[test]
fn hostile_text_stays_text_and_damaged_numbers_break_nothing() {
    let (folder, mut browser) = (Folder::new(), Browser::new());
    let options = "--with dynamic-tags --contention --max-instructions 300000";
    let mut sound = folder.measure(options, "pipeline", "").1.0;
    let mapping = json!({"process": 1, "address": 4096, "bytes": 1, "rights": "rw-", "cores": [0]});
    sound["shared_regions"] = json!([{"name": "", "bytes": 1, "mappings": [mapping]}]);
    sound["violations"] = json!([{"kind": "", "count": 1, "pc": 1, "function": "", "detail": "", "history": [""], "cause": ""}]);
    sound["violation_count"] = json!(1);
    sound["policy"] = json!({"name": "", "source": ""});
    sound["plan"] = Value::Null;

    let source = folder.write("<img src=x onerror=alert(2)>.c", format!("{MARKUP}\n").repeat(999));
    let mut hostile = sound.clone();
    edit("", &mut hostile, &|key, value| match key {
        "file" => *value = json!(source),
        _ if value.is_string() && key != "xlen" => *value = json!(MARKUP),
        _ => {}
    });
    hostile["timeline"]["events"] = json!({"__proto__": [1], "\u{1}\u{ffff}<b>": [2]});
    let mut other = hostile.clone();
    edit("", &mut other["sites"], &|key, value| {
        if key == "data_translation" {
            *value = json!(1.0);
        }
    });
    open_report(&mut browser, &folder, &json!({"format": 1, "results": [hostile, other]}));
    unfold_everything(&mut browser);
    for place in
        "h1 .notices #run #function-table #function-changes #function-name #source #regions \
                  #history #milestones #settings #policy-fold"
            .split_whitespace()
    {
        browser.shows(place, &[MARKUP]);
    }
    browser.shows("#source .heading", &[source.to_str().unwrap()]);
    assert_eq!((browser.count("img, b"), browser.count("script")), (0, 2));
    for (figure, text) in
        [("change-by-function", "</script>"), ("run-over-time", "\u{fffd}\u{fffd}<b>")]
    {
        let svg = browser.save(figure);
        assert!(browser.texts_of_svg(&svg).concat().contains(text), "{svg}");
    }

    std::fs::remove_file(source).unwrap();
    open_report(&mut browser, &folder, &hostile);
    browser.shows("#source .heading", &["its text is not available"]);

    for (whole, real) in [(u64::MAX, f64::MAX), (0, -1e-300)] {
        let mut damaged = sound.clone();
        edit("", &mut damaged, &|key, value| match key {
            "format" | "status" | "bits" => {}
            "line" | "encoding" | "process" => *value = json!(whole as u32),
            _ if value.is_u64() => *value = json!(whole),
            _ if value.is_f64() => *value = json!(real),
            _ => {}
        });
        damaged["timeline"]["counted_cycles"] = json!([]);
        open_report(&mut browser, &folder, &json!({"format": 1, "results": [sound, damaged]}));
        unfold_everything(&mut browser);
        browser.shows("#violation-table", &[&format!("{whole:#x}")]);
        assert_eq!(browser.count("section"), 10);
    }
}

/// One function of 100,000 instructions that runs twice, and then a thousand of a hundred.
fn huge_program() -> String {
    let function = |name: &str, body: String| {
        format!(".type {name}, @function\n{name}:\n{body}\n.size {name}, . - {name}\n")
    };
    let work = |times: u32| format!(".rept {times}\nld t0, 0(sp)\n.endr");
    let mut text = ".globl _start\n".to_owned();
    text += &function("giant", format!("{}\nret", work(99_999)));
    text += &function("_start", "call giant\ncall giant".to_owned());
    text.extend((0..1000).map(|n| function(&format!("small_{n}"), work(100))));
    text + &function("leave", "li a0, 0\nli a7, 93\necall".to_owned())
}

#[test]
fn a_page_of_200_000_sites_keeps_its_document_small() {
    let (folder, mut browser) = (Folder::new(), Browser::new());
    let program = build_text("huge.S", &huge_program(), Target::Bare64, &[]);
    folder.frugal("run --quiet --html page.html", program, "").succeeded();
    assert!(folder.path("page.html").metadata().unwrap().len() < 8 << 20);
    browser.open(&folder, "page.html");

    let rows = browser.rows("#function-table");
    assert_eq!(rows[0][0], "giant");
    assert_shows(&rows[0][4], 200_000.0);
    browser.unfold("#instructions-fold");
    browser.shows("#instruction-table .pager", &["of 200,00"]);
    browser.click("#disassembly .pager button:last-child");
    browser.shows("#disassembly .pager", &["99,901–100,000 of 100,000"]);
    browser.shows("#disassembly tbody tr:last-child", &["jr ra"]);
    browser.enter("#function-filter", "small_999");
    assert_shows(&browser.rows("#function-table")[0][4], 100.0);
    assert!(browser.count("*") < 10_000);
}
