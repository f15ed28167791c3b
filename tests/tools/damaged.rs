//! Seeded damage to saved results, and to the files that a run of a guest does not read.

use frugal_emu::random::Random;
use serde_json::{Value, json};

use crate::common::{Folder, Run, mutate, repository, seeds};

#[track_caller]
fn assert_no_panic(run: &Run, seed: u64) {
    assert!(
        [0, 123, 124, 125].contains(&run.status) && !run.stderr.contains("panicked"),
        "seed {seed}: {run:?}"
    );
}

/// Changes one place in a document, and keeps its type, so that the damage gets past the parser.
fn damage(value: &mut Value, random: &mut Random) {
    let dice = random.draw() as usize >> 8;
    match value {
        Value::Array(items) if items.is_empty() || dice.is_multiple_of(8) => {
            items.truncate(dice / 8 % 3)
        }
        Value::Array(items) => {
            let index = dice / 8 % items.len();
            damage(&mut items[index], random)
        }
        Value::Object(entries) => {
            // The larger parts have more to go wrong.
            let weight = |value: &Value| if value.is_array() || value.is_object() { 6 } else { 1 };
            let keys: Vec<_> =
                entries.iter().flat_map(|(key, value)| vec![key.clone(); weight(value)]).collect();
            keys.get(dice % keys.len().max(1))
                .into_iter()
                .for_each(|key| damage(&mut entries[key], random));
        }
        Value::Number(number) if number.is_f64() => {
            *value = json!([0.0, -1.0, 1e308, -1e308][dice % 4])
        }
        Value::Number(_) => *value = json!([0, 1, 3, u32::MAX.into(), u64::MAX][dice % 5]),
        Value::String(_) => {
            *value = json!(["", "\0\n\u{1b}", "é", "switch", "hot-spot-left"][dice % 5])
        }
        Value::Bool(flag) => *flag = !*flag,
        Value::Null => {}
    }
}

#[test]
fn damaged_results_are_refused_or_reported() {
    let folder = Folder::new();
    let options = "--with dtt+dynamic-tags --with low-power --stacks --contention --no-roi --max-instructions 3000";
    folder.frugal(&format!("compare {options} --json saved.json"), "lu", "").ended_with(124);
    let (saved, mut reported): (Value, _) =
        (serde_json::from_str(&folder.read("saved.json")).unwrap(), 0);
    for seed in seeds(80) {
        let (mut random, mut document) = (Random::new(seed, 3), saved.clone());
        (0..12).for_each(|_| damage(&mut document["results"][seed as usize % 4], &mut random));
        folder.write("damaged", document.to_string());
        let prices = if seed % 2 == 0 { "--prices papers-180nm" } else { "" };
        for outputs in ["", "--html a --callgrind b --csv c --folded d --perfetto e"] {
            let run = folder.frugal(&format!("report damaged {prices} {outputs}"), "", "");
            assert_no_panic(&run, seed);
            reported += u64::from(run.status == 0);
        }
    }
    assert!(reported > seeds(80).end / 2, "only {reported} got past the reader");
}

#[test]
fn damaged_workloads_scripts_and_sequences_are_refused_or_read() {
    let (folder, script) = (Folder::new(), repository("examples/policies/wrong.rhai"));
    folder.write("policy.rhai", std::fs::read(script).unwrap());
    folder.frugal("check-policy policy.rhai --save sequence", "", "").ended_with(123);
    folder.write("workload", "format = 1\n[[program]]\npath = 'fir'\nargs = ['1']\ncores = [0, 3]\n[[program]]\npath = 'lu'\nenv = ['A=b']\n");
    let cases = [
        ("workload", "run -q --max-instructions 9 --sandbox --workload damaged"),
        ("policy.rhai", "check-policy damaged --sequences 2"),
        ("sequence", "check-policy policy.rhai --replay damaged"),
    ];
    for seed in seeds(90) {
        let (sample, line) = cases[seed as usize % 3];
        folder.write(
            "damaged",
            mutate(folder.read(sample).as_bytes(), &mut Random::new(seed, 4), usize::MAX),
        );
        assert_no_panic(&folder.frugal(line, "", ""), seed);
    }
}
