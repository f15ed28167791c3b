//! From an unmodified program to a plan, and what the plan then saves.

use std::path::PathBuf;
use std::process::Command;

use crate::common::{Folder, Measured, Run, Target, build_text, measure, repository};

/// `PAGES [FIRST]` sums that many pages of an array of `SIZE`, again and again.
const SWEEP: &str = "
#include <stdlib.h>
volatile int array[SIZE][1024], other[SIZE][1024];
int main(int argc, char **argv) {
    volatile int (*pages)[1024] = argc > 2 ? other : array;
    int count = atoi(argv[1]), sum = 0;
    for (int n = 0; n < 400000; n++) sum += pages[n % count][n & 7];
    return sum;
}";

fn sweep(size: u32) -> PathBuf {
    build_text("sweep.c", SWEEP, Target::Glibc, &[&format!("-DSIZE={size}")])
}

fn coverage(result: &Measured) -> f64 {
    result.counter("dtt.hits") as f64
        / (result.counter("dtt.hits") + result.counter("dtlb.lookups")) as f64
}

#[test]
fn every_data_translation_is_made_by_the_table_or_by_the_tlb() {
    for design in ["dtt", "dtt:paper", "dtt:on-demand"] {
        let [baseline, with] = ["", &format!("--with {design}")]
            .map(|with| measure(&format!("--set clock=instructions {with}"), "lu", ""));
        assert_eq!(
            with.counter("dtt.hits") + with.counter("dtlb.lookups"),
            baseline.counter("dtlb.lookups"),
            "{design}"
        );
        let fallbacks: u64 = ["empty", "stray", "rights"]
            .iter()
            .map(|why| with.counter(&format!("dtt.fallbacks.{why}")))
            .sum();
        assert_eq!(with.counter("dtt.hits") + fallbacks, with.counter("dtt.reads"), "{design}");
        for unchanged in ["itlb.lookups", "l1d.accesses", "l1d.misses", "kernel.page_faults"] {
            assert_eq!(
                with.counter(unchanged),
                baseline.counter(unchanged),
                "{design}: {unchanged}"
            );
        }
        assert!(coverage(&with) > 0.9, "{design}");
    }
}

#[test]
fn a_stripped_program_gets_the_same_hot_spots() {
    let folder = Folder::new();
    let whole = repository("guest/elf/dct.rv64");
    Run::of(
        Command::new("riscv64-linux-gnu-strip").arg("-o").args([&folder.path("stripped"), &whole]),
        b"",
    )
    .succeeded();
    let [stripped, whole] =
        [folder.path("stripped"), whole].map(|program| measure("--with dtt", program, ""));
    let borders = |result: &Measured| {
        let hot_spots = Measured(result.0["plan"].clone()).list("hot_spot");
        hot_spots
            .iter()
            .map(|hot_spot| [hot_spot.0["entries"].clone(), hot_spot.0["exits"].clone()])
            .collect::<Vec<_>>()
    };
    assert_eq!(borders(&stripped), borders(&whole));
    assert!(coverage(&stripped) > 0.9);
}

#[test]
fn a_recursion_with_no_loop_is_a_hot_spot() {
    let source = "volatile int seen[64];
        __attribute__((noipa)) int tree(int n) { seen[n]++; return n < 2 ? n : tree(n - 1) ^ seen[tree(n - 2) & 63]; }
        int main(void) { tree(24); return 0; }";
    let result = measure("--with dtt", build_text("tree.c", source, Target::Glibc, &[]), "");
    assert!(
        result.0["plan"]["hot_spot"][0]["name"].as_str().unwrap().starts_with("recursion in tree")
    );
    assert_eq!(
        ["kernel.hot_spot_entries", "kernel.hot_spot_exits"].map(|name| result.counter(name)),
        [1, 1]
    );
    assert!(coverage(&result) > 0.9);
}

/// The loop is most of the program, but is called from straight-line code for 20 accesses a time.
#[test]
fn a_hot_spot_whose_visits_cannot_repay_their_traps_is_dropped() {
    let source = "volatile int cell;
        __attribute__((noipa)) void few(int n) { while (n--) cell++; }
        #define TEN(x) x x x x x x x x x x
        int main(void) { TEN(TEN(TEN(few(COUNT);))) return 0; }";
    let entries = |count| {
        let program = build_text("few.c", source, Target::Glibc, &[&format!("-DCOUNT={count}")]);
        measure("--with dtt", program, "").counter("kernel.hot_spot_entries")
    };
    assert_eq!([entries(10), entries(5000)], [0, 1000]);
}

#[test]
fn a_plan_covers_whole_variables_and_only_costs_energy_on_another_input() {
    let (folder, program) = (Folder::new(), sweep(32));
    folder.frugal("plan --output plan.toml", &program, "2").succeeded().said(&["loop in main"]);
    let (run, more_pages) = folder.measure("--plan plan.toml --with dtt:paper", &program, "32");
    assert!(run.status == 0 && coverage(&more_pages) > 0.95);
    let (run, other_array) = folder.measure("--plan plan.toml --with dtt", &program, "32 other");
    assert!(run.status == 0 && coverage(&other_array) < 0.1);
    assert!(other_array.energy("data_translation") > more_pages.energy("data_translation"));
}

#[test]
fn a_saved_plan_gives_the_same_run_as_profiling_afresh() {
    let folder = Folder::new();
    folder.frugal("plan -o plan.toml --with dtt", "radix", "").succeeded();
    assert_eq!(
        folder.measure("--with dtt --plan plan.toml", "radix", "").1,
        measure("--with dtt", "radix", "")
    );
}

#[test]
fn a_smaller_table_is_cheaper_until_a_heavy_partition_drops_out() {
    let run = |size: u32, entries| {
        measure(
            &format!("--with dtt --set dtt.entries={entries}"),
            sweep(size),
            &size.min(60).to_string(),
        )
    };
    let energy = |result: &Measured| result.energy("data_translation");
    assert!(energy(&run(32, 128)) < energy(&run(32, 256)));
    let [small, large] = [32, 256].map(|entries| run(200, entries));
    assert!(energy(&small) > energy(&large));
    let baseline = measure("", sweep(200), "60");
    assert!(
        small.counter("dtlb.misses") > 100 * baseline.counter("dtlb.misses"),
        "60 pages fit in 64 entries, not in 16"
    );
}

/// Zhou's dissertation, Table 3.4: programs that the table covers wholly save 71.7%.
#[test]
fn at_the_papers_prices_a_covered_program_saves_what_was_published() {
    let machine = "--prices papers-180nm --cores 1 --set dtlb.ways=4 --set dtt.tlb_ways=2";
    let [baseline, with] = ["", "--with dtt:paper"]
        .map(|with| measure(&format!("{machine} {with}"), "adpcm.rv32", ""));
    let saving =
        100.0 * (1.0 - with.energy("data_translation") / baseline.energy("data_translation"));
    assert!(coverage(&with) > 0.99 && (saving - 71.7).abs() < 0.5, "{saving}");
}

#[test]
fn a_wrong_plan_is_refused_with_its_cause() {
    let folder = Folder::new();
    folder.frugal("plan -o plan.toml", "fir", "").succeeded();
    let plan = folder.read("plan.toml");
    folder
        .frugal("run --with dtt --plan plan.toml", "sor", "")
        .refused(&["another binary", "fir.rv64"]);
    let line_of = |text: &str| 1 + plan.lines().position(|line| line.contains(text)).unwrap();
    let cases = [
        ("format = 1", "format = 9", "format 9".to_owned()),
        (
            "offset = 0",
            "offset = 4096",
            format!("bad.toml:{}: the partition does not fit", line_of("[[hot_spot.dtt]]")),
        ),
        (
            "dimension",
            "dimention",
            format!("bad.toml:{}: unknown field `dimention`", line_of("dimension")),
        ),
        ("\"image ", "\"imago ", format!("bad.toml:{}: `imago` is not", line_of("\"image "))),
        ("\"0x", "\"7:0x", "is in an object that the plan does not list".to_owned()),
    ];
    for (from, to, message) in cases {
        folder.write("bad.toml", plan.replacen(from, to, 1));
        folder.frugal("run --with dtt --plan bad.toml", "fir", "").refused(&[&message]);
    }
}

/// The profile sees the first loop run to its end. Other inputs leave it early, by two other ways.
#[test]
fn a_hot_spot_is_left_even_by_a_way_that_the_profile_never_took() {
    let source = "#include <setjmp.h>
        volatile int first[4096], second[4096];
        jmp_buf out;
        __attribute__((noipa)) int one(int way) {
            for (int n = 0; n < 100000; n++) {
                if (first[n & 4095] + n == 99 && way == 2) return second[0];
                if (first[n & 4095] + n == 99 && way == 3) longjmp(out, 1);
            }
            return 0;
        }
        __attribute__((noipa)) void two(void) { for (int n = 0; n < 100000; n++) second[n & 4095]++; }
        int main(int argc, char **argv) { if (!setjmp(out)) one(argc); two(); return 0; }";
    let (folder, program) = (Folder::new(), build_text("ways.c", source, Target::Glibc, &[]));
    folder.frugal("plan -o plan.toml", &program, "").succeeded().said(&["2 hot-spots"]);
    for arguments in ["return", "long jump"] {
        let (_, result) = folder.measure("--with dtt --plan plan.toml", &program, arguments);
        assert_eq!(result.counter("kernel.hot_spot_exits"), 2, "{arguments}");
        assert!(result.counter("dtt.hits") >= 200_000, "{arguments}");
    }
}

#[test]
fn a_hot_spot_that_is_reloaded_at_every_few_accesses_is_dropped() {
    let source = "#include <pthread.h>\n#include <sched.h>
        volatile int array[64][1024];
        void *work(void *unused) { for (int n = 0; n < 200000; n++) { array[n & 63][0]++; if (n % 200 == 0) sched_yield(); } return unused; }
        int main(void) { pthread_t other; pthread_create(&other, 0, work, 0); work(0); pthread_join(other, 0); }";
    let program = build_text("yield.c", source, Target::Glibc, &[]);
    let is_used =
        |design| measure(&format!("--with {design}"), &program, "").counter("dtt.hits") > 0;
    assert_eq!(
        ["dtt --cores 1", "dtt --cores 2", "dtt:on-demand --cores 1"].map(is_used),
        [false, true, true]
    );
}

#[test]
fn the_plan_is_made_for_the_region_of_interest() {
    let source = "#include <frugal.h>
        volatile int cell;
        __attribute__((noipa)) void small(void) { for (int n = 0; n < 10000; n++) cell++; }
        int main(void) { for (int n = 0; n < 4000000; n++) cell++; frugal_roi_begin(); small(); frugal_roi_end(); }";
    let program = build_text("small.c", source, Target::Glibc, &[]);
    for interest in ["", "--roi small"] {
        assert!(
            coverage(&measure(&format!("--with dtt {interest}"), &program, "")) > 0.99,
            "{interest}"
        );
    }
}

#[test]
fn the_plan_does_not_depend_on_the_tlb_that_the_table_replaces() {
    let [usual, cheap] = ["", "--set dtlb.ways=1"]
        .map(|options| measure(&format!("--with dtt {options}"), "fir", ""));
    assert_eq!(usual.0["plan"], cheap.0["plan"]);
    Folder::new()
        .frugal("run -q --with dtt --set dtlb.ways=1", "fir", "")
        .said(&["`dtlb.ways` is replaced"]);
}

#[test]
fn a_profile_that_fails_is_not_passed_over() {
    let folder = Folder::new();
    folder.write("plan.toml", "kept");
    folder.frugal("plan -o plan.toml", sweep(32), "").refused(&["no plan was made", "SIGSEGV"]);
    assert_eq!(folder.read("plan.toml"), "kept");
    folder.frugal("plan -o plan.toml", "fir", "many").succeeded().said(&["exited with status 2"]);
}
