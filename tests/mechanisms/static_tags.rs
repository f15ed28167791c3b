//! Static tags and the tag-aware allocator, from the plan to the checker.

use crate::common::steered::{Case, FIRST_FOUR};
use crate::common::{Folder, Measured, measure};

const DATA: &str = "--set static-tags.caches=l1d";

/// The narrowest tags that a cache compared.
fn narrowest(result: &Measured, cache: &str) -> u32 {
    result.0["tag_widths"][cache]
        .as_object()
        .unwrap()
        .keys()
        .map(|bits| bits.parse().unwrap())
        .min()
        .unwrap()
}

#[test]
fn pages_outside_the_plan_use_whole_tags_and_only_cost_energy() {
    let (case, script) = (Case::new(FIRST_FOUR, FIRST_FOUR), "a sweep:0:4 sweep:4:4 out");
    let load =
        case.sound("static-tags", script).site(crate::common::symbol(&case.program, "sweep_load"));
    assert_eq!(
        [load.counter("static-tags.l1d.lookups"), load.counter("l1d.whole_tag_lookups")],
        [800, 800]
    );
    for design in ["static-tags:unguarded", "static-tags:paper"] {
        case.run(design, script).0.ended_with(123).said(&["wrong-line"]);
    }
}

#[test]
fn a_plan_from_another_input_is_sound() {
    for design in
        ["static-tags:encoder+tag-allocator", "arithmetic-translation", "partitioned-cache:window"]
    {
        let folder = Folder::new();
        folder.frugal(&format!("plan --output plan --with {design}"), "lu", "1 2").succeeded();
        let (run, result) = folder.measure(&format!("--plan plan --with {design}"), "lu", "1 7");
        assert_eq!((run.status, result.number("violation_count")), (0, 0));
        folder
            .frugal(&format!("run --plan plan --with {design}"), "fft", "")
            .refused(&["another binary"]);
    }
}

#[test]
fn a_page_that_moves_is_solved_for_again() {
    let (case, script) =
        (Case::new(FIRST_FOUR, FIRST_FOUR), "a sweep:0:4 drop:1:1 write:9:1 sweep:0:4 out");
    let reduced = |again| {
        let result =
            case.sound(&format!("static-tags --set static-tags.solve_again={again}"), script);
        let load = result.site(crate::common::symbol(&case.program, "sweep_load"));
        [result.counter("static-tags.solutions"), load.counter("static-tags.l1d.lookups")]
    };
    // The first access after the move faults, and is then in the plan again.
    assert_eq!([reduced(true), reduced(false)], [[2, 1600], [1, 1400]]);
}

#[test]
fn flushing_costs_misses_at_each_entry_and_the_rt_bit_does_not() {
    let case = Case::new(FIRST_FOUR, FIRST_FOUR);
    let counts = |policy: &str, entries: u64| {
        let result = case.sound(
            &format!("static-tags:{policy} {DATA} --set l1d.ways=16 --set l1d.size=64K"),
            &format!("repeat:{entries} write:0:4 a sweep:0:4 out"),
        );
        let load = result.site(crate::common::symbol(&case.program, "sweep_load"));
        [load.counter("l1d.misses"), result.counter("l1d.writebacks")]
    };
    let [[few, fewer_written], [many, more_written]] =
        [10, 20].map(|entries| counts("flush", entries));
    assert_eq!((few, many), (40, 80));
    assert!(more_written >= fewer_written + 40);
    assert_eq!([10, 20].map(|entries| counts("rt", entries)[0]), [0, 0]);
}

#[test]
fn twice_the_ways_need_one_more_bit() {
    let case = Case::new((0, 4, &["0..16"]), FIRST_FOUR);
    let bits = [4, 8, 16].map(|ways| {
        narrowest(
            &case.sound(
                &format!("static-tags:utr --set kernel.allocator=contiguous --set l1d.ways={ways}"),
                "a sweep:0:16 out",
            ),
            "l1d",
        )
    });
    assert_eq!(bits, [4, 5, 6]);
}

#[test]
fn the_solvers_rank_as_they_must_on_scattered_frames() {
    let case = Case::new((0, 4, &["0..12"]), FIRST_FOUR);
    let bits = ["btr", "utr", "gtr", "encoder"].map(|solver| {
        narrowest(
            &case.sound(
                &format!("static-tags:{solver} --set kernel.allocator=scatter"),
                "a sweep:0:12 out",
            ),
            "l1d",
        )
    });
    assert!(
        bits.is_sorted_by(|a, b| a >= b) && bits[3] == 4 && bits[0] > bits[1] && bits[1] > 4,
        "{bits:?}"
    );
}

#[test]
fn the_allocator_gives_the_fewest_bits_on_any_memory() {
    let widest = |result: &Measured| {
        let widths = result.0["tag_widths"]["l1d"].as_object().unwrap();
        widths.iter().max_by_key(|(_, lookups)| lookups.as_u64()).unwrap().0.parse::<u32>().unwrap()
    };
    for memory in ["kernel.allocator=scatter", "kernel.fragmentation=70"] {
        let run =
            |more| measure(&format!("--set {memory} --with dynamic-tags{more}"), "matmul", "");
        let (plain, aware) = (run(""), run("+tag-allocator"));
        let runs = aware.0["plan"]["hot_spot"][0]["tag-allocator"]["data"].as_array().unwrap();
        let length = |run: &serde_json::Value| {
            let (first, end) =
                run.as_str().unwrap().split(' ').nth(1).unwrap().split_once("..").unwrap();
            (end.parse::<i64>().unwrap() - first.parse::<i64>().unwrap()) as u32
        };
        let pages: u32 = runs.iter().map(length).sum();
        assert_eq!(widest(&aware), pages.next_power_of_two().ilog2(), "{memory}");
        assert!(
            widest(&plain) > widest(&aware) && plain.energy("tags") > aware.energy("tags"),
            "{memory}"
        );
    }
    Folder::new()
        .frugal("run --with tag-allocator", "fir", "")
        .refused(&["add dynamic-tags or static-tags"]);
}

#[test]
fn only_code_is_compressed_beside_virtual_tags() {
    let result = measure("--machine low-power", "fir", "");
    assert!(
        result.counter("static-tags.l1i.lookups") > 0
            && result.counter("static-tags.l1d.lookups") == 0
    );
    Folder::new()
        .frugal(&format!("run --machine low-power {DATA}"), "fir", "")
        .refused(&["no cache left"]);
}
