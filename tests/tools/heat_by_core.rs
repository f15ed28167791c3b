//! `heat.by_core`: each core's own registers, with context switches and spare pages.

use std::path::PathBuf;

use serde_json::Value;

use crate::common::{Folder, Measured, Target, measure};
use crate::liveness::{EXIT, assemble};
use crate::page_browser::Browser;
use crate::switches::{planned, product};

const BY_CORE: &str = "--set heat.by_core=true";
/// The rounds of the parent and of the child.
const ROUNDS: [u64; 2] = [32 << 12, 8 << 12];

/// Two processes in one loop, which reads `t3` twice and writes it once.
fn forking() -> PathBuf {
    let text = format!(
        "li a0, 17; li a1, 0; li a7, 220; ecall; beqz a0, 1f; lui t3, 32; j 2f; 1: lui t3, 8
         2: addi t3, t3, -1; bnez t3, 2b; li a0, 0; {EXIT}"
    );
    assemble(&text, Target::Bare64)
}

fn file(result: &Measured, core: Option<u64>, kind: &str) -> Value {
    let is_it = |it: &Measured| it.0["core"].as_u64() == core && it.text("file") == kind;
    result.list("registers").into_iter().find(is_it).expect(kind).0
}

/// Its reads and its writes.
fn accesses(file: &Value, name: &str) -> [u64; 2] {
    let place = file["names"].as_array().unwrap().iter().position(|it| it == name).expect(name);
    ["reads", "writes"].map(|key| file[key][place].as_u64().unwrap())
}

#[test]
fn cores_that_share_code_have_their_own_counts_and_temperatures() {
    let options = "--set heat.leakage_nw=0 --set heat.sink_k_per_w=0";
    let together = measure(options, forking(), "");
    for path in ["", "--set shortcuts=false"] {
        let result = measure(&format!("{BY_CORE} {options} {path}"), forking(), "");
        for key in ["counters", "cycles", "energy_pj"] {
            assert_eq!(result.0[key], together.0[key], "{key}");
        }
        assert_eq!(result.list("registers")[..2], together.list("registers"));
        assert_eq!(result.list("registers").len(), 4, "only the files that were used");
        let peaks = [0, 1].map(|core| {
            let (own, rounds) = (file(&result, Some(core), "integer"), ROUNDS[core as usize]);
            assert_eq!(accesses(&own, "t3"), [2 * rounds, rounds + 1]);
            // Accesses of 2 pJ, through 1000 K/W, at 500 MHz.
            let watts = (3 * rounds + 1) as f64 * 2e-12 / (result.number("cycles") as f64 / 500e6);
            assert!((own["steady_c"][3].as_f64().unwrap() - 45.0 - 1000.0 * watts).abs() < 1e-6);
            ["transient_peak_c", "transient_end_c"].map(|key| own[key].as_f64().unwrap())
        });
        assert!(peaks[0][0] > peaks[1][0] && peaks[1][0] > peaks[1][1], "the idle core cools");
    }
}

#[test]
fn saves_restores_and_clears_are_accesses() {
    let options = format!("{BY_CORE} --cores 1 --set kernel.timeslice=100");
    let periodic = format!("{options} --set kernel.periodic=true");
    let plain = measure(&periodic, product(), "");
    let (own, switches) = (file(&plain, Some(0), "integer"), plain.counter("kernel.preemptions"));
    assert!(switches > 60 && accesses(&own, "s11") == [switches; 2]);
    assert_eq!(accesses(&file(&plain, None, "integer"), "s11"), [0, 0]);

    // The program never names `gp`, which is live, or `s11`, which is dead.
    let (_, live) = planned(&product(), &format!("{options} --with live-switch"), str::to_owned);
    let (own, switches) = (file(&live, Some(0), "integer"), live.counter("switch.matches"));
    assert!(switches > 60);
    assert_eq!([accesses(&own, "gp"), accesses(&own, "s11")], [[switches; 2], [0, switches]]);
}

#[test]
fn a_mapped_register_heats_the_page_that_its_thread_holds() {
    let options = "--with mapped-switch --set mapped-switch.page=1 --set kernel.timeslice=10000";
    let result = measure(&format!("{BY_CORE} --cores 1 {options}"), forking(), "");
    assert!(result.counter("switch.matches") > 10);
    assert_eq!(accesses(&file(&result, Some(0), "integer"), "t3"), [0, 0]);
    // Each process takes `sp`, `gp`, `tp` and `t3`, the parent first.
    let pool = file(&result, Some(0), "pool");
    assert_eq!(["p3", "p7"].map(|it| accesses(&pool, it)), ROUNDS.map(|it| [2 * it, it + 1]));
    assert!(pool["steady_c"][0].as_f64() > pool["steady_c"][1].as_f64());
}

#[test]
fn whatever_is_stored_or_spilled_is_loaded_again() {
    let options = "--with mapped-switch --set kernel.timeslice=5000 --cores 2 --no-roi";
    let result = measure(&format!("{BY_CORE} {options}"), "radix", "1 3");
    let [stored, written] = ["reads", "writes"].map(|key| {
        let sum =
            |file: &Measured| file.list(key).iter().filter_map(|it| it.0.as_u64()).sum::<u64>();
        let files = result.list("registers");
        files[2..].iter().map(sum).sum::<u64>() - files[..2].iter().map(sum).sum::<u64>()
    });
    assert!(result.counter("mapped-switch.pages_spilled") > 0);
    assert_eq!(written, stored + result.counter("switch.registers_cleared"));
    // The other words are `pc` and `fcsr`.
    let words = result.counter("switch.registers_saved");
    assert!(stored < words && words <= stored + 2 * result.counter("kernel.switches"));
}

#[test]
fn the_page_shows_each_core_and_what_the_switches_took() {
    let (folder, mut browser) = (Folder::new(), Browser::new());
    let options = "--cores 1 --set kernel.timeslice=10000 --set mapped-switch.pool=19";
    let words =
        format!("compare --with mapped-switch {BY_CORE} {options} --html page.html --json all");
    folder.frugal(&words, forking(), "").succeeded();
    browser.open(&folder, "page.html");
    assert_eq!(browser.count("#pool-registers"), 0);
    browser.enter("#register-core", "0");
    // Three pages of four fill one partition and a half.
    assert_eq!(browser.each("#pool-registers .partition", "it.children.length - 1"), [8, 4]);
    let results = Measured(serde_json::from_str(&folder.read("all")).unwrap()).list("results");
    let rows = browser.rows("#switches");
    assert_eq!([&rows[0][0], &rows[1][0]], ["baseline", "mapped-switch"]);
    for (row, result) in rows.iter().zip(results) {
        assert_eq!(row[1], result.counter("kernel.preemptions").to_string());
    }
    assert_eq!(rows[0][7], "64", "the baseline's response");
}
