//! Register accesses, and the temperatures that follow from them.

use frugal_emu::energy::heat::ThermalModel;
use serde_json::{Value, json};

use crate::common::{Folder, Measured, Target, build_text, measure};
use crate::page_browser::Browser;

const LONE: ThermalModel = ThermalModel {
    ambient: 45.0,
    resistance: 1000.0,
    sink_resistance: 0.0,
    conductance: 0.0,
    time_constant: 1e-3,
    leakage: 0.0,
    doubling: 25.0,
};

#[track_caller]
fn assert_close(found: &[f64], expected: &[f64], within: f64) {
    assert_eq!(found.len(), expected.len());
    let is_close = found.iter().zip(expected).all(|(a, b)| (a - b).abs() <= within);
    assert!(is_close, "{found:?} is not {expected:?}");
}

#[test]
fn a_partition_warms_by_the_exponential_and_a_sink_joins_several() {
    let steady = LONE.steady(&[0.02]).unwrap();
    assert_close(&steady, &[65.0], 1e-9);
    assert_close(&LONE.approach(&[45.0], &steady, 1e-3), &[57.64], 0.005);
    assert_close(&LONE.approach(&[45.0], &steady, 2e-3), &[62.29], 0.005);
    let row = ThermalModel { resistance: 200.0, sink_resistance: 10.0, ..LONE };
    assert_close(&row.steady(&[0.04, 0.0, 0.0, 0.0]).unwrap(), &[53.4, 45.4, 45.4, 45.4], 1e-9);
    assert_close(&row.steady(&[0.01; 4]).unwrap(), &[47.4; 4], 1e-9);
}

#[test]
fn heat_flows_sideways_as_the_differential_equation_says_at_any_step_size() {
    let (model, powers) = (ThermalModel { conductance: 2e-3, ..LONE }, [0.02, 0.0, 0.005, 0.0]);
    // Euler's method, with a capacity of 1 uJ/K and steps of 10 ns.
    let mut expected = [45.0; 4];
    for _ in 0..100_000 {
        let was = expected;
        for at in 0..4usize {
            let sideways = 2.0 * was[at] - was[at.saturating_sub(1)] - was[(at + 1).min(3)];
            expected[at] += 1e-2 * (powers[at] - (was[at] - 45.0) / 1000.0 - 2e-3 * sideways);
        }
    }
    let steady = model.steady(&powers).unwrap();
    for steps in [1, 7, 1000] {
        let step = |now: Vec<f64>, _| model.approach(&now, &steady, 1e-3 / f64::from(steps));
        assert_close(&(0..steps).fold(vec![45.0; 4], step), &expected, 1e-3);
    }
}

#[test]
fn leakage_settles_or_runs_away() {
    // 25 K above the ambient, 2.5 mW of leakage has become 5.
    let leaky = ThermalModel { leakage: 0.0025, ..LONE };
    assert_close(&leaky.steady(&[0.02]).unwrap(), &[70.0], 1e-6);
    // x = 20 + 10 * 2^(x / 25) has no solution.
    assert_eq!(ThermalModel { leakage: 0.01, ..LONE }.steady(&[0.02]), None);
    let result = measure("--set heat.leakage_nw=1000000000", "fir", "1");
    let file = &result.0["registers"][0];
    assert!(file["steady_c"].is_null() && file["runaway"] == true, "{file}");
}

/// 100,000 rounds of a loop, and then a sleep of `nanoseconds`.
fn looping(options: &str, nanoseconds: u32) -> Measured {
    let text = format!(
        ".globl _start\n_start: li t3, 100000
        1: add t4, t3, t3; fmadd.d ft0, ft1, ft2, ft2; sd t4, -8(sp); addi t3, t3, -1; bnez t3, 1b
        lla a0, pause; li a1, 0; li a7, 101; ecall
        li a0, 0; li a7, 93; ecall
        .data; pause: .dword 0, {nanoseconds}\n"
    );
    measure(options, build_text("looping.s", &text, Target::Bare64, &[]), "")
}

#[test]
fn each_operand_counts_once_on_both_paths() {
    for options in ["", "--set shortcuts=false", "--fast"] {
        let result = looping(options, 0);
        let counts = |file: usize, number: usize| {
            ["reads", "writes"].map(|key| result.0["registers"][file][key][number].clone())
        };
        // `li t3` is a `lui` and an `addiw`.
        assert_eq!(counts(0, 28), [400_001, 100_002], "t3");
        assert_eq!(counts(0, 29), [100_000, 100_000], "t4");
        assert_eq!([counts(0, 0), counts(0, 2)], [[0, 0], [100_000, 0]], "zero and sp");
        assert_eq!([counts(1, 0), counts(1, 2)], [[0, 100_000], [200_000, 0]], "ft0 and ft2");
        if options == "--fast" {
            let file = &result.0["registers"][0];
            assert!(file["steady_c"].is_null() && file["runaway"] == false, "{file}");
            continue;
        }
        let stretches = result.0["timeline"]["register_accesses"]["t4"].as_array().unwrap();
        assert_eq!(stretches.iter().filter_map(Value::as_u64).sum::<u64>(), 200_000);
    }
}

#[test]
fn temperature_lags_the_accesses_and_falls_while_the_core_idles() {
    let options = "--set heat.leakage_nw=0 --set heat.sink_k_per_w=0 --set heat.access_fj=20000";
    let (busy, rested) = (looping(options, 0), looping(options, 50_000_000));
    let figure = |result: &Measured, path: &str| {
        result.0["registers"][0].pointer(path).and_then(Value::as_f64).unwrap()
    };
    // 700,003 accesses of 20 pJ, through 1000 K/W, at 500 MHz and with a time constant of 1 ms.
    let seconds = busy.number("cycles") as f64 / 500e6;
    let rise = 700_003.0 * 20e-12 / seconds * 1000.0;
    let reached = 45.0 + rise * (1.0 - (-seconds / 1e-3).exp());
    assert_close(&[figure(&busy, "/steady_c/3")], &[45.0 + rise], 0.01);
    for result in [&busy, &rested] {
        assert_close(&[figure(result, "/transient_peak_c")], &[reached], 0.02 * rise);
        assert_close(&[figure(result, "/worst_window/steady_peak_c")], &[45.0 + rise], 0.03 * rise);
    }
    assert_close(&[figure(&rested, "/transient_end_c")], &[45.0], 0.01);
    assert!(figure(&rested, "/steady_c/3") < 45.0 + rise / 10.0);
}

#[test]
fn the_page_shows_a_heat_map_and_opens_a_result_without_one() {
    let (folder, mut browser, mut result) = (Folder::new(), Browser::new(), looping("", 0).0);
    let mut open = |browser: &mut Browser, change: &dyn Fn(&mut Value)| {
        change(&mut result);
        folder.write("saved.json", result.to_string());
        folder.frugal("report saved.json --html page.html", "", "").succeeded();
        browser.open(&folder, "page.html");
    };
    open(&mut browser, &|_| ());
    assert_eq!(browser.count("#integer-registers .register"), 32);
    let hottest = "it.style.getPropertyValue('--heat') === '1' ? it.title : null";
    let mut titles = browser.each("#registers .register", hottest);
    titles.retain(|title| !title.is_null());
    assert_eq!(titles, ["t3: 400,001 reads, 100,002 writes", "ft2: 200,000 reads, 0 writes"]);
    open(&mut browser, &|result| result["registers"] = json!([{"weights": [1], "names": ["<b>"]}]));
    browser.shows("#registers", &["<b>"]);
    open(&mut browser, &|result| {
        result.as_object_mut().unwrap().remove("registers");
        result["timeline"].as_object_mut().unwrap().remove("register_accesses");
    });
    browser.shows("#registers", &["no register accesses"]);
}
