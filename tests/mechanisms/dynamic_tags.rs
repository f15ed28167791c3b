//! Dynamic tag compression, from the plan to the checker.

use crate::common::steered::{Case, FIRST_FOUR};
use crate::common::{Folder, Measured, Run, Target, build, build_text, measure};

const DATA: &str = "dynamic-tags --set dynamic-tags.caches=l1d";

fn case() -> Case {
    Case::new(FIRST_FOUR, FIRST_FOUR)
}

#[track_caller]
fn false_hits(design: &str, script: &str) {
    let (run, result) = case().run(design, script);
    assert!(
        result.list("violations").iter().any(|violation| violation.text("kind") == "wrong-line"),
        "{run:?}"
    );
    run.ended_with(123).said(&["hit on line"]);
}

/// One loop, which touches no data but its pages. It reads a page and gives its frame back, and
/// goes on to the next; with `keep` it also reads the first page all along. With `share`, two
/// threads read a page each, and yield to each other.
const LOOP: &str = "#include <pthread.h>\n#include <sched.h>\n#include <sys/mman.h>
    volatile char pages[32][4096] __attribute__((aligned(4096)));
    __attribute__((noipa)) void *work(void *argument) {
        long mode = (long)argument;
        for (int page = 1; page < 32; page++) {
            for (int n = 0; n < 4000; n++) {
                pages[mode < 2 ? mode : page][0];
                if (mode == 'k') pages[0][0];
            }
            mode < 2 ? sched_yield() : madvise((void *)pages[page], 4096, MADV_DONTNEED);
        }
        return 0;
    }
    int main(int argc, char **argv) {
        pthread_t other;
        for (int page = 0; page < 32; page++) pages[page][64] = 1;
        if (*argv[1] != 's') return work((void *)(long)*argv[1]), 0;
        pthread_create(&other, 0, work, (void *)1);
        work(0);
        return pthread_join(other, 0);
    }";

/// Runs it, and also gives the widths of the data cache's mask as the kernel wrote them.
fn looping(options: &str, mode: &str) -> (Run, Measured, Vec<u32>) {
    let (folder, program) = (Folder::new(), build_text("loop.c", LOOP, Target::Glibc, &[]));
    let (run, result) = folder.measure(
        &format!("--cores 1 --trace trace {FREE_TRAPS} --with {DATA} {options}"),
        program,
        mode,
    );
    let lines = folder.read("trace");
    let events = lines.lines().map(|line| serde_json::from_str::<serde_json::Value>(line).unwrap());
    let masks = events.filter(|event| event["name"] == "dynamic-tags.mask");
    (run, result, masks.filter_map(|event| Some(event["value"].as_u64()?.count_ones())).collect())
}

/// Hot-spots for every loop that the program spends time in, whether they pay or not.
const FREE_TRAPS: &str = "--set cost.trap=0 --set cost.step=0 --set cost.register=0";

#[test]
fn the_safe_variant_has_the_hits_and_misses_of_whole_tags() {
    let stress = "--set kernel.timeslice=20000 --cores 2 --set kernel.allocator=scatter";
    let runs = [
        ("", "dct", ""),
        (stress, "lu.rv32", "1 5"),
        ("--memory 256K", "radix", ""),
        ("--set l1d.ways=1 --set l1i.size=1K --set l1d.write=through", "pipeline", ""),
    ];
    for (options, name, arguments) in runs {
        let run = |with| {
            measure(
                &format!("--set clock=instructions {FREE_TRAPS} {options} {with}"),
                name,
                arguments,
            )
        };
        let (whole, compressed) = (run(""), run("--with dynamic-tags"));
        for counter in [
            "l1i.misses",
            "l1d.misses",
            "l1d.accesses",
            "l1d.writebacks",
            "snoop.invalidations",
            "kernel.swap_outs",
        ] {
            assert_eq!(compressed.counter(counter), whole.counter(counter), "{name}: {counter}");
        }
        for cache in ["l1i", "l1d"] {
            let short = compressed.counter(&format!("dynamic-tags.{cache}.lookups"));
            let [all, long] = ["accesses", "whole_tag_lookups"]
                .map(|what| compressed.counter(&format!("{cache}.{what}")));
            assert!(short + long == all && short > long, "{name}: {cache}");
        }
    }
}

#[test]
fn the_published_design_takes_old_lines_for_its_own() {
    let script = "write:0:16 sweep:8:4 a sweep:0:2 out";
    case().sound("dynamic-tags", script);
    false_hits("dynamic-tags:paper", script);
    false_hits("dynamic-tags:paper --set dynamic-tags.caches=l1i", script);
    false_hits(&format!("{DATA} --set dynamic-tags.checked=false"), script);
}

#[test]
fn a_removal_clears_the_checked_bits() {
    let (run, result, _) = looping("", "drop");
    assert_eq!((run.status, result.counter("dynamic-tags.removals")), (0, 31));
    let unclear = "--set dynamic-tags.clear_on_removal=false";
    looping(unclear, "drop").0.ended_with(123).said(&["wrong-line", "in work"]);
    looping(&format!("{unclear} --set dynamic-tags.shrink=false"), "drop").0.succeeded();
}

#[test]
fn a_switch_clears_the_r_and_checked_bits() {
    looping("", "share").0.succeeded();
    looping("--set dynamic-tags.clear_on_switch=false", "share")
        .0
        .ended_with(123)
        .said(&["wrong-line", "in work"]);
}

#[test]
fn a_thread_that_comes_back_to_a_core_starts_afresh_there() {
    let clears = |script| case().sound(DATA, script).counter("dynamic-tags.l1d.clears");
    assert_eq!(clears("a sweep:0:1 core:1 core:0 sweep:0:1"), 3);
    assert_eq!(clears("thread meet ; a sweep:0:1 meet sweep:0:1 out"), 1, "its core was only idle");
}

/// The frames are consecutive: page `n` differs from page 0 first in its lowest set bit.
#[test]
fn the_width_falls_only_on_a_removal() {
    let widths = |shrink| {
        looping(
            &format!("--set kernel.allocator=contiguous --set dynamic-tags.shrink={shrink}"),
            "keep",
        )
        .2
    };
    let each_page = (1..32u32).flat_map(|page| [page.trailing_zeros() + 1, 0]);
    assert_eq!(widths(true), [0].into_iter().chain(each_page).collect::<Vec<_>>());
    assert_eq!(widths(false), [0, 1, 2, 3, 4, 5]);
}

#[test]
fn eager_admission_comes_before_the_first_touch() {
    let first_traps = |eager| {
        case()
            .sound(&format!("{DATA} --set dynamic-tags.eager={eager}"), "a write:0:40")
            .counter("dynamic-tags.first_traps")
    };
    assert!(first_traps(false) >= 40 + first_traps(true));
}

#[test]
fn the_allocator_decides_the_width_and_the_energy() {
    let [contiguous, scatter] = ["contiguous", "scatter"].map(|allocator| {
        measure(&format!("--with dynamic-tags --set kernel.allocator={allocator}"), "sor", "")
    });
    assert!(contiguous.counter("dynamic-tags.l1d.bits") < scatter.counter("dynamic-tags.l1d.bits"));
    assert!(
        contiguous.energy("tags") < scatter.energy("tags")
            && scatter.energy("tags") < measure("", "sor", "").energy("tags")
    );
}

#[test]
fn a_smaller_tlb_adds_only_repeat_traps() {
    let [large, small] = [64, 4].map(|entries| {
        case().sound(&format!("{DATA} --set dtlb.entries={entries}"), "write:0:8 a sweep:0:8 out")
    });
    let traps = |result: &Measured| {
        ["first_traps", "raised", "repeat_traps"]
            .map(|what| result.counter(&format!("dynamic-tags.{what}")))
    };
    assert_eq!(traps(&large)[..2], traps(&small)[..2]);
    assert!(traps(&large)[2] == 0 && traps(&small)[2] >= 199 * 8);
}

#[test]
fn a_shorter_time_slice_adds_rechecks() {
    let script = "write:0:4 thread b repeat:40 sweep:2:2 ; a repeat:40 sweep:0:2";
    let rechecks = |slice| {
        case()
            .sound(&format!("{DATA} --cores 1 --set kernel.timeslice={slice}"), script)
            .counter("dynamic-tags.l1d.rechecks")
    };
    assert!(rechecks(10_000) > 3 * rechecks(1_000_000));
}

#[test]
fn unloading_a_library_takes_its_tags_away() {
    let source = "#include <dlfcn.h>
        int main(void) {
            double sum = 0;
            for (int round = 0; round < 3; round++) {
                void *library = dlopen(\"libm.so.6\", RTLD_NOW);
                double (*cosine)(double) = dlsym(library, \"cos\");
                for (int n = 0; n < 3000; n++) sum += cosine(n);
                dlclose(library);
            }
            return sum > 100;
        }";
    let program = build_text("unload.c", source, Target::GlibcDynamic, &["-Wl,--as-needed"]);
    let result = measure(
        &format!("{FREE_TRAPS} --with dynamic-tags --set dynamic-tags.caches=l1i"),
        program,
        "",
    );
    assert!(
        result.counter("dynamic-tags.removals") >= 3
            && result.counter("dynamic-tags.l1i.clears") > 3
    );
}

#[test]
fn a_hot_spot_whose_traps_outweigh_its_saving_is_dropped() {
    let source = "volatile int pages[PAGES][1024];
        int main(void) { for (int n = 0; n < 600000; n++) pages[n / 64 % PAGES][0]++; }";
    let is_used = |pages: u32| {
        let program = build_text("spread.c", source, Target::Glibc, &[&format!("-DPAGES={pages}")]);
        measure("--with dynamic-tags", program, "").counter("dynamic-tags.l1d.lookups") > 0
    };
    assert_eq!([8, 512].map(is_used), [true, false]);
    let clashing = "volatile int pages[6][16][1024]; int main(void) { for (int n = 0; n < 99999; n++) pages[n % 6][0][0]++; }";
    let program = build_text("clash.c", clashing, Target::Glibc, &[]);
    let is_used = |ways| {
        measure(&format!("--with dynamic-tags --set dtlb.ways={ways}"), &program, "")
            .counter("dynamic-tags.l1d.lookups")
            > 0
    };
    assert_eq!([0, 4].map(is_used), [true, false], "six pages of one set thrash four ways");
}

#[test]
fn a_loop_that_touches_no_data_still_saves_instruction_tags() {
    let source = "int main(void) { for (int n = 0; n < 300000; n++) asm(\"nop\"); }";
    let result =
        measure("--with dynamic-tags", build_text("pure.c", source, Target::Glibc, &[]), "");
    assert!(result.0["tag_widths"]["l1i"]["0"].as_u64() >= Some(899_000));
}

#[test]
fn it_works_beside_the_dtt_on_awkward_programs() {
    for (name, target) in [
        ("memory.c", Target::Glibc),
        ("selfmod.c", Target::Musl32),
        ("pthreads.c", Target::GlibcDynamic),
    ] {
        let program = build(name, target, &[]);
        let expected = Folder::new().frugal("run -q", &program, "").succeeded().stdout;
        for design in ["dynamic-tags", "dtt+dynamic-tags", "dtt:on-demand+dynamic-tags:grow-only"] {
            let (run, result) = Folder::new().measure(
                &format!("{FREE_TRAPS} --memory 1M --cores 2 --with {design}"),
                &program,
                "",
            );
            assert_eq!(run.succeeded().stdout, expected, "{name} with {design}");
            assert!(result.counter("dynamic-tags.l1d.lookups") > 0, "{name} with {design}");
        }
    }
}

/// With no fixed part, the saving on a lookup is the share of the bits that are not read.
#[test]
fn at_the_papers_prices_energy_is_in_proportion_to_the_bits_read() {
    let [result, sibling] = ["", "-hetero"].map(|table| {
        measure(&format!("--prices papers-180nm{table} --with dynamic-tags"), "fir", "")
    });
    assert!((sibling.energy("tags") / result.energy("tags") - 1.0).abs() < 1e-6);
    assert!(result.0["warnings"].to_string().contains("flatters"));
    let price = |name: &str| result.0["prices"]["event_pj"][name]["tags"].as_f64().unwrap();
    assert_eq!(price("dynamic-tags.l1d.lookups"), 0.0);
    assert!((price("dynamic-tags.l1d.bits") * 4.0 * 22.0 - 54.89).abs() < 1e-9);
}

#[test]
fn a_cache_that_would_lose_is_left_out_of_the_plan() {
    // Each load misses the TLB, and so would trap.
    let source = "volatile char pages[300][4096];
        int main(void) { for (int n = 0; n < 90000; n++) pages[n % 300][0]; }";
    let program = build_text("thrash.c", source, Target::Glibc, &[]);
    let result = measure("--with dynamic-tags", program, "");
    assert!(result.counter("dynamic-tags.l1i.lookups") > 200_000);
    assert_eq!(result.counter("dynamic-tags.l1d.lookups"), 0);
}

/// An added access has no entry in which an R bit could be kept.
#[test]
fn beside_the_adder_only_code_is_compressed() {
    for tags in ["dynamic-tags", "static-tags"] {
        let result = measure(&format!("--with arithmetic-translation+{tags}"), "dct", "");
        assert!(result.counter(&format!("{tags}.l1i.lookups")) > 0);
        assert_eq!(result.counter(&format!("{tags}.l1d.lookups")), 0);
    }
}
