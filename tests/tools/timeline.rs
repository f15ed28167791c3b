//! The counts of a run over time.

use serde_json::Value;

use crate::common::{Folder, Measured, Target, Trace, build_text, measure};

fn column(value: &Value) -> Vec<u64> {
    serde_json::from_value(value.clone()).unwrap_or_default()
}

fn sum(value: &Value) -> u64 {
    column(value).iter().sum()
}

#[test]
fn the_stretches_sum_to_the_run() {
    let cases = [
        ("--with dtt+dynamic-tags", "fft"),
        ("--set clock=instructions --roi six_step_fft", "fft.rv32"),
        ("--fast-forward 1e5 --warm-up 1e5 --no-roi", "mixed"),
        ("--max-instructions 5 --no-roi", "fir"),
    ];
    for (options, program) in cases {
        let (_, result) = Folder::new().measure(options, program, "");
        let (timeline, ends) = (&result.0["timeline"], column(&result.0["timeline"]["ends"]));
        assert!((1..=256).contains(&ends.len()) && ends.is_sorted_by(|a, b| a < b), "{options}");
        assert_eq!(sum(&timeline["counted_cycles"]), result.number("cycles"), "{options}");
        for (name, total) in result.0["counters"].as_object().unwrap() {
            assert_eq!(sum(&timeline["counters"][name]), *total, "{name}: {options}");
        }
        for (cache, widths) in result.0["tag_widths"].as_object().unwrap() {
            let bits = |(width, times): (&String, &Value)| {
                width.parse::<u64>().unwrap() * times.as_u64().unwrap()
            };
            assert_eq!(
                sum(&timeline["tag_bits"][cache]),
                widths.as_object().unwrap().iter().map(bits).sum::<u64>()
            );
        }
    }
}

/// It multiplies, sleeps for 20 ms, and divides.
pub const PHASES: &str = "#include <unistd.h>
    int main(void) {
        long x = 3;
        for (int n = 0; n < 2000000; n++) asm volatile(\"mul %0, %0, %0\" : \"+r\"(x));
        usleep(20000);
        for (int n = 0; n < 200000; n++) asm volatile(\"div %0, %0, %0\" : \"+r\"(x));
        return 0;
    }";

#[test]
fn work_shows_when_it_was_done() {
    let result =
        measure("--set frequency_mhz=500", build_text("phases.c", PHASES, Target::Glibc, &[]), "");
    let (timeline, ends) = (&result.0["timeline"], column(&result.0["timeline"]["ends"]));
    let busy = |counter: &str| {
        let counts = column(&timeline["counters"][counter]);
        (0..ends.len()).filter(|&n| counts[n] > 200).collect::<Vec<_>>()
    };
    let (multiplying, dividing) = (busy("core.multiplies"), busy("core.divides"));
    assert!(multiplying.len() > 20 && dividing.len() > 20 && multiplying.last() < dividing.first());
    // The sleep is 10,000,000 cycles, and has a stretch to itself, with no work to speak of.
    let sleep = (1..ends.len()).find(|&n| ends[n] - ends[n - 1] >= 9_900_000).unwrap();
    assert!(!multiplying.contains(&sleep) && sleep + 1 == dividing[0]);
}

#[test]
fn events_are_those_of_the_trace() {
    let folder = Folder::new();
    let (_, result) = folder.measure("--with dtt --cores 2 --no-roi --trace trace", "pipeline", "");
    let (trace, timeline) = (Trace::read(&folder, "trace"), Measured(result.0["timeline"].clone()));
    for kind in ["page-mapped", "switch", "thread-started", "hot-spot-entered"] {
        assert!(trace.events(kind).count() > 0, "{kind}");
        assert_eq!(sum(&timeline.0["events"][kind]), trace.events(kind).count() as u64, "{kind}");
    }
    let switches =
        timeline.list("milestones").into_iter().filter(|it| it.text("event") == "switch");
    for (milestone, event) in switches.zip(trace.events("switch")) {
        assert_eq!(milestone.text("subject"), format!("thread {}", event.0["to"]["thread"]));
        assert_eq!(
            [milestone.number("cycle"), milestone.number("core")],
            [event.number("tick"), event.number("core")]
        );
    }
}
